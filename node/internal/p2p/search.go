package p2p

import (
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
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
)

// missing paces the DHT's searches for peers that do not answer where they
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
