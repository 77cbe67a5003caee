package sim

import (
	"fmt"

	"peerd/internal/lab/topology"
	"peerd/protocol/walk"
)

// Script is a fixed workload, of the kind that real hosts can run too. All its
// files have one size.
type Script struct {
	Graph    topology.Graph
	Settings walk.Settings
	// Capacity is how many files a peer has room for.
	Capacity int
	// LRU evicts the file that was read longest ago, not the oldest.
	LRU bool
	// Pins are the files that peers hold at the start, and never evict.
	Pins []PeerFile
	// Searches run in turn, each after the last one's gossip has settled.
	Searches []PeerFile
	// Counted, if not nil, is told each peer's reads and writes at the end.
	Counted func(peer, reads, writes int)
}

// PeerFile pairs a peer's number with a file's.
type PeerFile struct{ Peer, File int }

// Totals is what a [Script] came to.
type Totals struct {
	// Hits is how many searches found their file.
	Hits int
	// Hops is the mean length of their paths, as a get reports it: 0 for a
	// local hit, and otherwise one more than the trail.
	Hops float64
	// Writes counts the replicas written, the requesters' own included.
	Writes int
}

// Replay runs a script.
func Replay(s Script, seed uint64) (Totals, error) {
	if err := s.check(); err != nil {
		return Totals{}, err
	}
	w := newWorld(s.Graph, s.Settings, 0, stream(seed, protocolStream))
	w.lru = s.LRU
	for i := range w.peers {
		w.peers[i].capacity = int64(s.Capacity) * unit
	}
	for _, pin := range s.Pins {
		if !w.peers[pin.Peer].put(held{file: int32(pin.File), size: unit, pinned: true}) {
			return Totals{}, fmt.Errorf("peer %d has file %d already, or no room for it", pin.Peer, pin.File)
		}
	}
	w.connect()
	outcomes := make([]outcome, len(s.Searches))
	for i, search := range s.Searches {
		w.search(search.Peer, search.File, &outcomes[i])
		w.net.Drain()
	}
	t := tally(outcomes, nil)
	totals := Totals{Hits: t.hits, Hops: t.meanPath()}
	for i := range w.peers {
		totals.Writes += w.peers[i].writes
		if s.Counted != nil {
			s.Counted(i, w.peers[i].reads, w.peers[i].writes)
		}
	}
	return totals, nil
}

func (s Script) check() error {
	for _, list := range [][]PeerFile{s.Pins, s.Searches} {
		for _, at := range list {
			peerExists := at.Peer >= 0 && at.Peer < len(s.Graph)
			if !peerExists || at.File < 0 {
				return fmt.Errorf("there is no peer %d or no file %d", at.Peer, at.File)
			}
		}
	}
	if s.Capacity < 1 {
		return fmt.Errorf("capacity must be at least 1, not %d", s.Capacity)
	}
	return checkWalkers(s.Settings.Walkers, s.Settings.TTL)
}
