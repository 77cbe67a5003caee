package copies

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"peerd/protocol/wire"
)

const (
	// A copy drifts to a peer whose kept share is lower by more than driftGap.
	driftGap = 0.05
	// A peer moves one copy at a time, and then rests for driftPause or for the
	// file's time at driftRate, whichever is longer.
	driftPause = 250 * time.Millisecond
	driftRate  = 8 << 20 // bytes per second
	// Having moved nothing, it looks at driftSample peers every driftLook.
	driftLook   = 10 * time.Second
	driftSample = 4
	// parallelHandOvers bounds the files that a departing peer hands over at once.
	parallelHandOvers = 8
)

// setLeaving tells the others, so that none counts on this copy to release its own.
func (s *Service) setLeaving(h *holding, leaving bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h.leaving = leaving
	s.announce(h)
}

// confirm asks the other holders, now that this copy is marked as leaving, and
// counts the copies that stay. With unanimous, a holder counts only if it knows
// of enough too: one that cannot reach another would ask for the copy back.
func (s *Service) confirm(ctx context.Context, h *holding, unanimous bool) (staying, wanted int) {
	s.mu.Lock()
	ids := s.tally(h).staying
	s.mu.Unlock()
	replies := make([]*wire.CopyReply, len(ids))
	var asking sync.WaitGroup
	for i, id := range ids {
		asking.Go(func() { replies[i], _ = s.ask(ctx, id, &wire.CopyRequest{}, h) }) // no reply, no copy
	}
	asking.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, reply := range replies {
		if list := reply.GetHoldings(); len(list) == 1 && list[0].GetState() == whole {
			known := slices.DeleteFunc(list[0].GetHolders(), func(id []byte) bool { return peer.ID(id) == s.self })
			if !unanimous || 1+len(known) >= h.wanted() {
				staying++
			}
		}
	}
	return staying, h.wanted()
}

// dropSurplus releases this peer's copy if the others confirm that it is one too many.
func (s *Service) dropSurplus(h *holding) bool {
	s.setLeaving(h, true)
	if staying, wanted := s.confirm(s.ctx, h, true); staying >= wanted && s.release(h) == nil {
		return true
	}
	s.setLeaving(h, false)
	return false
}

// drift moves copies to emptier peers until the service is closed.
func (s *Service) drift() {
	for rest := time.Duration(rand.Int64N(int64(driftLook))); ; {
		select {
		case <-s.ctx.Done():
			return
		case <-time.After(rest):
		}
		rest = driftLook
		s.seekStrays()
		if size, moved := s.driftOne(); moved {
			s.cfg.Did("moved")
			rest = max(driftPause, time.Duration(float64(size)/driftRate*float64(time.Second)))
		}
	}
}

func (s *Service) driftOne() (size int64, moved bool) {
	var own room
	if own.capacity, own.kept, _ = s.cfg.Store.Room(); own.share(0) <= driftGap {
		return 0, false
	}
	ids := s.strangers(nil)
	for _, c := range s.compare(s.ctx, ids[:min(len(ids), driftSample)], 0, driftSample) {
		if own.share(0)-c.share(0) <= driftGap {
			break
		}
		if h := s.pickToMove(own, c); h != nil {
			defer s.vacate(h)
			return s.size(h), s.move(h, c.id)
		}
	}
	return 0, false
}

// pickToMove returns a holding, busy, whose move leaves the other peer no fuller than this one.
func (s *Service) pickToMove(own room, to candidate) *holding {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, list := range s.holdings {
		h := list[0]
		size := int64(h.terms.size)
		if len(list) > 1 || h.others.has(to.id) || h.busy || s.state(h) != whole || s.cfg.Store.File(h.root).Pinned ||
			!to.fits(size) || to.share(size) > own.share(-size) {
			continue
		}
		if t := s.tally(h); t.unsettled == 0 && len(t.staying) == h.wanted() {
			h.busy = true
			return h
		}
	}
	return nil
}

func (s *Service) move(h *holding, to peer.ID) bool {
	s.setLeaving(h, true)
	if s.newPlacement(h, false).offerTo(s.ctx, to) {
		s.mu.Lock()
		_ = s.await(s.ctx, h.takeTime(), func() bool { return h.others.state(to) != taking || s.partners[to].away() }) // the holders confirm or not
		s.mu.Unlock()
	}
	return s.dropSurplus(h)
}

// Departure says what became of a peer's copies.
type Departure struct {
	// Files were held here as copies. Of those, Short are now on fewer peers
	// than was asked for, because there are no more.
	Files, Short int
	// Stuck files could not be handed over, so the peer has to stay.
	Stuck []cid.Cid
}

// SetDeparting makes the peer refuse copies and offer no room, or ends that.
// [Service.Leave] does both by itself.
func (s *Service) SetDeparting(departing bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.departing = departing
}

// Unpin calls unpin, which turns a file that is pinned here into cache. If that is
// the last copy of a file that this peer published, and the file is named or is to
// have more copies, it is first offered to others. last reports that none has it.
func (s *Service) Unpin(ctx context.Context, root cid.Cid, named bool, unpin func() error) (last bool, err error) {
	defer s.Changed(root)
	s.mu.Lock()
	h := s.find(root, s.self)
	counted := h != nil && s.state(h) == whole && !s.cfg.Store.File(root).Copy
	worthKeeping := counted && (named || h.wanted() > 1)
	s.mu.Unlock()
	if !counted {
		return false, unpin()
	}
	s.setLeaving(h, true)
	defer s.setLeaving(h, false)
	others, _ := s.confirm(ctx, h, false)
	if others == 0 && worthKeeping {
		o, err := s.handOver(ctx, h)
		if err != nil {
			return false, err
		}
		others = o.Copies
	}
	return others == 0, unpin()
}

// Leave hands every copy over to other peers, and takes no more. If a file is
// stuck, or ctx ends, the peer goes on as before with what it still has.
func (s *Service) Leave(ctx context.Context, progress func(done, total int)) (d Departure, err error) {
	s.mu.Lock()
	s.departing = true
	list := slices.DeleteFunc(slices.Concat(slices.Collect(maps.Values(s.holdings))...), func(h *holding) bool { return !h.mine })
	s.mu.Unlock()

	var mu sync.Mutex
	var safe []*holding
	var handing errgroup.Group
	handing.SetLimit(parallelHandOvers)
	for _, h := range list {
		handing.Go(func() error {
			o, err := s.handOver(ctx, h)
			mu.Lock()
			defer mu.Unlock()
			if d.Files++; o.Copies < o.Wanted && (o.Copies == 0 || len(o.Refusals) > 0) || err != nil {
				d.Stuck = append(d.Stuck, h.root)
			} else if safe = append(safe, h); o.Copies < o.Wanted {
				d.Short++
			}
			progress(d.Files, len(list))
			return err
		})
	}
	if err = handing.Wait(); err != nil || len(d.Stuck) > 0 {
		s.stay(list)
		return d, err
	}
	for _, h := range safe {
		if err := s.release(h); err != nil {
			s.stay(list)
			return d, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return d, s.await(ctx, withdrawWait, func() bool {
		return !slices.ContainsFunc(slices.Collect(maps.Values(s.partners)), func(p *partner) bool {
			return !p.away() && (p.checking || len(p.untold) > 0)
		})
	})
}

// handOver leaves a holding marked as leaving, with its copies confirmed elsewhere.
func (s *Service) handOver(ctx context.Context, h *holding) (o Outcome, err error) {
	s.mu.Lock()
	if err = s.await(ctx, 0, func() bool { return h.taking == nil }); err == nil {
		err = s.occupy(ctx, h)
	}
	mine := h.mine
	s.mu.Unlock()
	if err != nil {
		return o, err
	}
	defer s.vacate(h)
	if !mine {
		return o, nil
	}
	s.setLeaving(h, true)
	p := s.newPlacement(h, true)
	for made := -1; err == nil && made != o.Copies; {
		o, err = p.complete(ctx)
		made = o.Copies
		o.Copies, _ = s.confirm(ctx, h, false)
	}
	return o, err
}

func (s *Service) stay(list []*holding) {
	for _, h := range list {
		s.setLeaving(h, false)
	}
	s.SetDeparting(false)
}
