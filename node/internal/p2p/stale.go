package p2p

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	"github.com/multiformats/go-multistream"
)

// staleConns closes the connections that died when a router's outside address changed.
// Nothing resets those, and libp2p prefers one to its successor, since it has more
// streams, until the multiplexer's keep-alive fails over a minute later.
//
// A connection is never closed just for being the older one: both may be alive,
// as when two peers dial each other at once, or two processes have one identity (twins.go).
type staleConns struct {
	host    *Host
	probing sync.Map // its keys are connections, so that each has one probe at a time
}

// checkOlder follows a new connection, which its peer may have made because the others are dead.
func (s *staleConns) checkOlder(fresh network.Conn) {
	for _, conn := range s.host.Network().ConnsToPeer(fresh.RemotePeer()) {
		if conn.Stat().Opened.Before(fresh.Stat().Opened) {
			s.check(conn, fresh)
		}
	}
}

// check closes old if it is silent while fresh is not. If both are, the cause is
// more likely a stalled process or a full link, which old may outlive.
func (s *staleConns) check(old, fresh network.Conn) {
	if _, busy := s.probing.LoadOrStore(old, nil); busy {
		return
	}
	s.host.spawn(func(ctx context.Context) {
		defer s.probing.Delete(old)
		dead := isSilent(ctx, old) && !isSilent(ctx, fresh) && !fresh.IsClosed()
		if !dead {
			return
		}
		_ = old.Close() // the connection is gone either way
		// The other end still trusts its half, until a new connection makes it check.
		ctx, cancel := context.WithTimeout(ctx, dialTimeout)
		defer cancel()
		_ = s.host.Dial(ctx, old.RemotePeer()) // whoever needs the peer dials again
	})
}

// isSilent reports whether one connection leaves a new stream unanswered for probeTimeout. A refusal is an answer.
func isSilent(ctx context.Context, conn network.Conn) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	s, err := conn.NewStream(ctx)
	if err == nil {
		defer Own(ctx, s)()
		err = multistream.SelectProtoOrFail(ping.ID, s)
	}
	return err != nil && ctx.Err() != nil
}
