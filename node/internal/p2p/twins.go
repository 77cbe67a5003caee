package p2p

import (
	"bufio"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/multiformats/go-multistream"

	"peerd/protocol/wire"
)

const (
	// Twins are told again every twinCheck for as long as both run, and a peer that
	// has not been told for twinAlarm takes its twin for stopped.
	twinCheck = 3 * time.Second
	twinAlarm = 4 * twinCheck
	// twinTimeout bounds the wait on a connection, which may be left from a peer that has crashed.
	twinTimeout = 2 * time.Second
	// maxTwinSuspects bounds the peers that wait for a check, and maxTwinConns the
	// connections of one peer that a check compares.
	maxTwinSuspects = 64
	maxTwinConns    = 4
)

// twins finds two running processes with one identity, as after a data folder
// has been copied. They cannot be neighbours, but any peer that both connect to
// has two connections under one ID. It asks each which process it leads to, and
// tells both if they differ. Two that dial each other see it in the handshake.
type twins struct {
	process  uint64 // tells this process from any other
	suspects chan peer.ID
	reported chan struct{} // wakes the logging of a report

	mu     sync.Mutex
	where  string // this peer's twin was seen there
	seenAt time.Time
}

func newTwins() *twins {
	// It is also the serial number of a certificate, which must be positive.
	return &twins{process: 1 + rand.Uint64N(1<<62), suspects: make(chan peer.ID, maxTwinSuspects), reported: make(chan struct{}, 1)}
}

// report notes that this peer's twin runs on a host.
func (t *twins) report(host string, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now.Sub(t.seenAt) > twinAlarm { // the first address stays, so that the message does
		t.where = host
		select {
		case t.reported <- struct{}{}:
		default:
		}
	}
	t.seenAt = now
}

func (t *twins) problem(now time.Time) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now.Sub(t.seenAt) > twinAlarm {
		return ""
	}
	return fmt.Sprintf("another running peer, on %s, has the same identity as this one, so the two disturb each other's names and copies; "+
		"stop one of them, and to run both, start that one with a new --data folder and --join", t.where)
}

func (h *Host) answerTwin(_ context.Context, s network.Stream) {
	_ = s.SetDeadline(time.Now().Add(twinTimeout)) // the exchange reports a dead stream
	r, question := bufio.NewReader(s), new(wire.Twin)
	if wire.Read(r, question) != nil {
		return
	}
	if addr, err := ma.NewMultiaddrBytes(question.GetOther()); err == nil {
		if ip, err := manet.ToIP(addr); err == nil {
			h.twins.report(ip.String(), time.Now())
		}
	}
	if wire.Write(s, &wire.Twin{Process: h.twins.process}) == nil {
		_, _ = r.ReadByte() // a reset before the asker has read would lose the answer
	}
}

// suspectTwins follows a new connection.
func (h *Host) suspectTwins(id peer.ID) {
	if len(h.Network().ConnsToPeer(id)) > 1 {
		select {
		case h.twins.suspects <- id:
		default:
		}
	}
}

// watchTwins checks suspects, and logs this peer's own twin, until ctx ends.
func (c *Contacts) watchTwins(ctx context.Context) {
	var found []peer.ID
	var again <-chan time.Time
	c.dialOwnSeeds(ctx)
	for {
		if again == nil && (len(found) > 0 || len(c.ownSeeds) > 0) {
			again = time.After(twinCheck)
		}
		select {
		case <-ctx.Done():
			return
		case <-c.host.twins.reported:
			c.log.Error(c.host.twins.problem(time.Now()))
		case id := <-c.host.twins.suspects:
			if len(found) < maxTwinSuspects && !slices.Contains(found, id) && c.host.tellTwins(ctx, id) {
				c.log.Warn("two running peers have one identity; stop one of them", "peer", id)
				found = append(found, id)
			}
		case <-again:
			again = nil
			found = slices.DeleteFunc(found, func(id peer.ID) bool { return !c.host.stillTwins(ctx, id) })
			c.dialOwnSeeds(ctx)
		}
	}
}

// stillTwins gives a peer that is slow to answer the benefit of a second check.
func (h *Host) stillTwins(ctx context.Context, id peer.ID) bool {
	if h.tellTwins(ctx, id) {
		return true
	}
	h.suspectTwins(id)
	return false
}

// dialOwnSeeds shakes hands with whoever has this peer's ID at a seed's address,
// which the swarm refuses to dial. It goes on only while that finds a twin.
func (c *Contacts) dialOwnSeeds(ctx context.Context) {
	for _, seed := range c.ownSeeds {
		for _, addr := range c.host.filter.keep(seed.Addrs) {
			transport := c.host.swarm.TransportForDialing(addr)
			if !isTCP(addr) || transport == nil {
				continue
			}
			attempt, cancel := context.WithTimeout(ctx, twinTimeout)
			_, _ = transport.Dial(attempt, addr, seed.ID) // the handshake reports a twin, and always fails
			cancel()
		}
	}
	if c.host.twins.problem(time.Now()) == "" {
		c.ownSeeds = nil
	}
}

// tellTwins reports whether a peer's connections lead to two processes that run at
// once, and tells both. The first answers before and after the second, so a peer
// that has restarted is never taken for two.
func (h *Host) tellTwins(ctx context.Context, id peer.ID) bool {
	conns := h.Network().ConnsToPeer(id)
	if len(conns) < 2 {
		return false
	}
	var first network.Conn
	var firstProcess uint64
	for _, conn := range conns[max(0, len(conns)-maxTwinConns):] {
		process := askTwin(ctx, conn, nil)
		switch {
		case process == 0 || process == firstProcess:
		case first == nil:
			first, firstProcess = conn, process
		case askTwin(ctx, first, conn.RemoteMultiaddr().Bytes()) == firstProcess:
			askTwin(ctx, conn, first.RemoteMultiaddr().Bytes())
			return true
		}
	}
	return false
}

// askTwin returns the process at a connection's other end, or 0 if none answers.
// It tells that process of a twin, unless other is nil.
func askTwin(ctx context.Context, conn network.Conn, other []byte) uint64 {
	ctx, cancel := context.WithTimeout(ctx, twinTimeout)
	defer cancel()
	s, err := conn.NewStream(ctx)
	if err != nil {
		return 0
	}
	defer Own(ctx, s)()
	answer := new(wire.Twin)
	err = multistream.SelectProtoOrFail(wire.TwinProtocol, s)
	if err == nil {
		err = wire.Write(s, &wire.Twin{Other: other})
	}
	if err != nil || wire.Read(bufio.NewReader(s), answer) != nil {
		return 0
	}
	return answer.GetProcess()
}
