package content

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/store"
)

const (
	// faultPoll is how often the store is asked, at least, whether it can write.
	faultPoll = 2 * time.Second
	// Both rings ask at almost the same moment, so an answer is good for one part in answerParts of their step.
	answerParts = 16
)

// FaultWatch notices when the store stops and starts taking writes. The rings ask
// about that at every step, so it listens in: a timer of its own would wake an
// idle peer once more, and that costs more than the question does.
type FaultWatch struct {
	store *store.Store
	// askedEvery is the time between two calls of Fault, while there is none.
	askedEvery time.Duration
	faulty     atomic.Bool // as last reported
	changed    chan struct{}

	// The last answer of Fault.
	answer   error
	answered time.Time
}

// NewFaultWatch returns one whose [FaultWatch.Fault] is going to be called once in askedEvery.
func NewFaultWatch(s *store.Store, askedEvery time.Duration) *FaultWatch {
	return &FaultWatch{store: s, askedEvery: askedEvery, changed: make(chan struct{}, 1)}
}

// Fault is [store.Store.Fault], and wakes the watch if the answer is news. Call it inside the loop.
func (w *FaultWatch) Fault() error {
	if time.Since(w.answered) < w.askedEvery/answerParts {
		return w.answer
	}
	w.answer, w.answered = w.store.Fault(), time.Now()
	if faulty := w.answer != nil; faulty != w.faulty.Load() {
		select {
		case w.changed <- struct{}{}:
		default:
		}
	}
	return w.answer
}

// await returns when the store is to be asked again, and reports false if ctx ends first.
func (w *FaultWatch) await(ctx context.Context) bool {
	var poll <-chan time.Time
	// A ring that cannot read its records stops asking, so the end of a fault is polled for.
	if w.askedEvery > faultPoll || w.faulty.Load() {
		poll = time.After(faultPoll)
	}
	select {
	case <-ctx.Done():
		return false
	case <-w.changed:
	case <-poll:
	}
	return true
}

// RunFaultWatch logs when the store stops and starts taking writes, until ctx
// ends. If files go out of reach with it, as on a disk that is not mounted, it
// tells the other holders, so that none of them counts on those copies.
func (m *Maintenance) RunFaultWatch(ctx context.Context, w *FaultWatch) {
	var unreadable []cid.Cid
	for running := true; running; running = w.await(ctx) {
		err := m.store.Fault()
		wasFaulty := w.faulty.Swap(err != nil)
		switch {
		case err != nil && !wasFaulty:
			m.log.Warn("the store takes no new files, and this peer hands on its share of the names", "cause", err)
			unreadable = m.store.Select(func(f store.File) bool { return f.Unreadable })
			m.announceCopies(unreadable)
		case err == nil && wasFaulty:
			m.log.Info("the store takes new files again")
			m.announceCopies(unreadable)
		}
	}
}

func (m *Maintenance) announceCopies(roots []cid.Cid) {
	for _, root := range roots {
		m.copyChanged(root)
	}
}
