package copies

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

const (
	// suspectsWait is how long the network is searched for holders.
	suspectsWait = 4 * time.Second
	// maxLocated bounds the peers that are asked about one file.
	maxLocated = 1024
	// parallelAsks bounds those being asked at once.
	parallelAsks = 32
)

// Holder is a peer that says it has all of a file.
type Holder struct {
	ID   peer.ID
	Kind string
}

// Locate asks every peer that may hold a file, and those that they name. It
// lists the pinned holders first, then the copies, then the caches.
func (s *Service) Locate(ctx context.Context, root cid.Cid) []Holder {
	return s.locate(ctx, root, func(*wire.CopyReply) bool { return true })
}

// KeptElsewhere reports whether another peer has a file pinned or as a copy, and
// offers room. One that is leaving offers none, so two that leave at once never
// count on each other.
func (s *Service) KeptElsewhere(ctx context.Context, root cid.Cid) bool {
	staying := s.locate(ctx, root, func(reply *wire.CopyReply) bool { return reply.GetRoom().GetCapacity() > 0 })
	return slices.ContainsFunc(staying, func(h Holder) bool { return h.ID != s.self && h.Kind != "cache" })
}

// locate lists the holders whose replies count.
func (s *Service) locate(ctx context.Context, root cid.Cid, counts func(*wire.CopyReply) bool) []Holder {
	var (
		mu      sync.Mutex
		asking  sync.WaitGroup
		holders []Holder
		asked   = map[peer.ID]bool{s.self: true}
		places  = make(chan struct{}, parallelAsks)
		visit   func(peer.ID)
	)
	take := func(id peer.ID, reply *wire.CopyReply) {
		if slices.Contains(kinds, reply.GetKind()) && counts(reply) {
			mu.Lock()
			holders = append(holders, Holder{ID: id, Kind: reply.GetKind()})
			mu.Unlock()
		}
		for _, h := range reply.GetHoldings() {
			for _, raw := range append(h.GetHolders(), h.GetManifest().GetPublisher()) {
				visit(peer.ID(raw))
			}
		}
	}
	visit = func(id peer.ID) {
		mu.Lock()
		defer mu.Unlock()
		if asked[id] || len(asked) > maxLocated {
			return
		}
		asked[id] = true
		asking.Go(func() {
			places <- struct{}{}
			reply, _ := s.ask(ctx, id, &wire.CopyRequest{Locate: root.Bytes()}) // no reply, no holder
			<-places
			take(id, reply)
		})
	}
	own := new(wire.CopyReply)
	s.mu.Lock()
	s.fill(own, &wire.CopyRequest{Locate: root.Bytes()})
	s.mu.Unlock()
	take(s.self, own)
	search, cancel := context.WithTimeout(ctx, suspectsWait)
	defer cancel()
	s.cfg.Net.Suspects(search, root, visit)
	asking.Wait()
	slices.SortFunc(holders, func(a, b Holder) int {
		return cmp.Or(slices.Index(kinds, a.Kind)-slices.Index(kinds, b.Kind), cmp.Compare(a.ID, b.ID))
	})
	return holders
}

// seekStrays looks for unknown holders of one file whose publisher is gone. The
// publisher knows every holder; without it, the two sides of a partition can
// lose all those that they had in common, and would each keep a full set of copies.
func (s *Service) seekStrays() {
	if root := s.orphan(time.Now()); root.Defined() {
		s.Locate(s.ctx, root)
	}
}

func (s *Service) orphan(now time.Time) cid.Cid {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, p := range s.partners {
		if !p.gone {
			continue
		}
		for h := range p.shared {
			if h.mine && h.publisher == id && now.Sub(h.sought) > max(slowestCheck, now.Sub(p.awaySince)/10) {
				h.sought = now
				return h.root
			}
		}
	}
	return cid.Undef
}

var kinds = []string{"pinned", "copy", "cache"}
