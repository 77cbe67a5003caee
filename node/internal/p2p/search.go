package p2p

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	// A look-up asks about bucketSize peers, parallelQueries at a time, and each
	// may need a connection. IPFS's 20 and 10 suit a network of strangers who
	// come and go, and here connect nearly everyone to everyone.
	bucketSize      = 8
	parallelQueries = 3

	// The search for a peer that stays away is repeated after a fraction of its
	// absence, up to slowestSearch.
	absenceShare  = 2
	slowestSearch = 5 * time.Minute
	maxMissing    = 1024

	// searchTimeout lets a look-up get past one dead peer on its way.
	searchTimeout = 2 * dialTimeout
	// maxGuesses is how many connected peers a search asks to be the relay.
	maxGuesses = 4
)

// search looks for a peer that does not answer at the addresses at hand: it asks the DHT for
// others, and meanwhile asks connected peers to relay. The channel closes when that has ended.
// All dials of a peer share one search, which outlasts a dial that gives up early.
func (h *Host) search(id peer.ID) <-chan struct{} {
	done, isNew := h.searches.join(id)
	if !isNew {
		return done
	}
	needed := !h.Connected(id) && h.Admits(id) && h.missing.due(id, time.Now())
	if !needed || !h.spawn(func(ctx context.Context) { h.runSearch(ctx, id) }) {
		h.searches.end(id)
	}
	return done
}

func (h *Host) runSearch(ctx context.Context, id peer.ID) {
	defer h.searches.end(id)
	ctx, cancel := context.WithTimeout(ctx, searchTimeout)
	defer cancel()
	ctx, cancel = h.untilConnected(ctx, id)
	defer cancel()
	var guessing sync.WaitGroup
	defer guessing.Wait()
	guessing.Go(func() { h.guessRelays(ctx, id) })
	if info, err := h.DHT.FindPeer(ctx, id); err == nil {
		_ = h.connect(ctx, info) // the dial reports its own error
	}
}

// guessRelays reaches a peer that has announced no relay, because it does not know
// that it needs one: it is behind a firewall, or on a network with no route from here.
func (h *Host) guessRelays(ctx context.Context, id peer.ID) {
	var guesses []ma.Multiaddr
	for _, relay := range h.likelyRelays() {
		guesses = append(guesses, circuitThrough(nil, relay))
	}
	if len(guesses) == 0 || h.Release1(id) {
		return
	}
	// Left in the peerstore, they would be passed on as if the peer had announced them.
	defer h.Peerstore().SetAddrs(id, guesses, 0)
	h.Peerstore().AddAddrs(id, guesses, peerstore.TempAddrTTL)
	_ = h.connect(ctx, peer.AddrInfo{ID: id}) // the dial reports its own error
}

// likelyRelays prefers the peers that this one dialled, since others can dial them too.
func (h *Host) likelyRelays() (ids []peer.ID) {
	conns := h.Network().Conns()
	rand.Shuffle(len(conns), func(i, j int) { conns[i], conns[j] = conns[j], conns[i] })
	for _, dialled := range []bool{true, false} {
		for _, conn := range conns {
			if len(ids) == maxGuesses {
				return ids
			}
			id := conn.RemotePeer()
			suitable := !IsRelayed(conn) && wasDialled(conn) == dialled && h.Newer(id)
			if suitable && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

// searches lists those under way.
type searches struct {
	mu      sync.Mutex
	running map[peer.ID]chan struct{}
}

// join returns the channel of the search for a peer. If it is new, the caller must end it.
func (s *searches) join(id peer.ID) (done <-chan struct{}, isNew bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.running[id] != nil {
		return s.running[id], false
	}
	s.running[id] = make(chan struct{})
	return s.running[id], true
}

func (s *searches) end(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.running[id])
	delete(s.running, id)
}

// missing paces the searches for peers that do not answer where they
// were. A search for one that is down asks the most peers, and every neighbour,
// partner and finger of it retries.
type missing struct {
	mu    sync.Mutex
	peers map[peer.ID]absence
}

type absence struct{ since, searched time.Time }

// due reports whether to search now, and then counts on it.
func (m *missing) due(id peer.ID, now time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	a, known := m.peers[id]
	switch {
	case !known:
		a.since = now
		if len(m.peers) >= maxMissing || m.peers == nil {
			m.peers = map[peer.ID]absence{}
		}
	case now.Sub(a.searched) < min(a.searched.Sub(a.since)/absenceShare+time.Second, slowestSearch):
		return false
	}
	m.peers[id] = absence{a.since, now}
	return true
}

func (m *missing) found(id peer.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.peers, id)
}
