package find

import (
	"time"

	"peerd/protocol/walk"
)

// hitWait is how long the holders found wait for the hit, which may bring the
// file itself. A hit that a dying peer has lost must not stall the download.
const hitWait = 2500 * time.Millisecond

type roundState int

const (
	walking roundState = iota
	claimed
	open
	ended
)

// round is one search by walkers.
type round struct {
	finder   *Finder
	search   *walk.Search
	state    roundState
	heldBack []walk.Holder
}

func (f *Finder) startRound() *round {
	r := &round{finder: f}
	if f.request.Locate { // no hit will come
		r.state = open
	}
	r.search = f.cfg.Walk.Search(walk.Request{Key: f.request.Key, Locate: f.request.Locate, Found: r.onFound, Hit: r.onHit})
	began := r.state
	f.cfg.Env.Clock.After(f.headStart, func() {
		if r.state == began { // a claim earns the walkers more time
			f.fallBack()
		}
	})
	return r
}

// claimed and end take nil for a round that has ended.
func (r *round) claimed() bool { return r != nil && r.state == claimed }

func (r *round) end() {
	if r != nil {
		r.state = ended
		r.search.Cancel()
	}
}

func (r *round) onFound(h walk.Holder, _ int) {
	if r.state == open {
		r.finder.use(h)
		return
	}
	r.heldBack = append(r.heldBack, h)
	if r.state == claimed {
		return
	}
	r.state = claimed
	r.finder.cfg.Env.Clock.After(hitWait, func() {
		if r.state != ended {
			r.release()
			r.finder.fallBack()
		}
	})
}

func (r *round) onHit(file walk.File, trail []walk.Step) {
	f := r.finder
	f.note(ByWalk, file.Holder, trail)
	if file.Content != nil && f.request.Download.Deliver(file) {
		r.end()
		return
	}
	f.request.Download.Add(file.Holder)
	r.release()
	if file.Size >= ManySourcesFrom {
		f.askDHT()
	}
}

func (r *round) release() {
	for _, h := range r.heldBack {
		r.finder.use(h)
	}
	r.state, r.heldBack = open, nil
}

func (f *Finder) use(h walk.Holder) {
	f.note(ByWalk, h, nil)
	f.request.Download.Add(h)
}
