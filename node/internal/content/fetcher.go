package content

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/tree"
	"peerd/node/internal/activity"
	"peerd/protocol/copies"
	"peerd/protocol/transfer"
	"peerd/store"
	"peerd/store/dag"
)

const (
	// The downloads that people wait for share readAhead bytes of memory, but each gets at least
	// minWindow and at most maxWindow.
	readAhead = 48 << 20
	minWindow = 1 << 20
	maxWindow = 24 << 20

	// tick is how often a waiting download looks for help.
	tick = 50 * time.Millisecond
	// slowAfter is the silence after which it looks for more holders.
	slowAfter = 2 * time.Second
	// A file is missing after missAfter if the DHT knows no live holder, and
	// after findTimeout in any case. Slow links add the finder's slack to both.
	missAfter   = 3500 * time.Millisecond
	findTimeout = 8 * time.Second
	// resumeTimeout is how long a download that has begun waits for a holder.
	resumeTimeout = 30 * time.Second
)

type fetchOptions struct {
	// partial means that only a part of the file is wanted, so no peer should
	// take a replica of the whole.
	partial    bool
	background bool
	// ofPart means that a part is wanted, whose node a whole copy of the file need not have.
	ofPart bool
	// noSearch means that only the holders that are added to the session have it.
	noSearch bool
	timeout  time.Duration // without progress; 0 for the defaults
}

// fetcher is a [dag.Fetcher] that reads the store first and the network second.
type fetcher struct {
	*Service
	fetchOptions
	root    cid.Cid
	session *transfer.Session
	finder  *finder
	watched *activity.Transfer // nil until it needs the network

	local   []blocks.Block // read and not yet handed over
	missing int            // requested of the network and not yet received
	checked bool           // the store has been given a chance to check its records
	fetched bool           // anything has come from there
}

func (s *Service) newFetcher(ctx context.Context, root cid.Cid, opts fetchOptions) *fetcher {
	if !opts.background {
		s.awaited.Add(1)
	}
	f := &fetcher{Service: s, fetchOptions: opts, root: root, session: s.cfg.Transfer.NewSession(opts.background)}
	f.finder = s.newFinder(ctx, root, f.session, opts)
	return f
}

func (f *fetcher) close() {
	f.unwatch()
	f.finder.close()
	f.session.Close()
	if !f.background {
		f.awaited.Add(-1)
	}
}

func (f *fetcher) Window() int64 {
	if f.background {
		return 4 * minWindow
	}
	return min(max(readAhead/f.awaited.Load(), minWindow), maxWindow)
}

func (f *fetcher) Request(c cid.Cid, size int) {
	b, err := f.cfg.Outbox.pooledBlock(c)
	absent := err != nil && !errors.Is(err, store.ErrDamaged)
	if absent && f.checkRecords() {
		b, err = f.cfg.Store.PooledBlock(c)
	}
	if err == nil {
		f.local = append(f.local, b)
		return
	}
	f.missing++
	f.session.Want(c, size)
}

// checkRecords has the store check its records if it should have had a block,
// since damage to its index looks like a block that is absent, or fails the read. It reports whether it did so now.
func (f *fetcher) checkRecords() bool {
	if f.checked {
		return false
	}
	f.checked = true
	file, held := f.cfg.Store.File(f.root)
	whole := held && intact(file) && !f.ofPart
	return whole && f.cfg.Store.CheckRecords() == nil
}

// ownCopy says why this peer's own copy is of no help, if it has one.
func (f *fetcher) ownCopy() string {
	switch file, _ := f.cfg.Store.File(f.root); {
	case file.Damaged:
		return "; this peer's own copy is damaged"
	case file.Unreadable:
		return fmt.Sprintf("; this peer's own copy cannot be read: %v", cmp.Or(f.cfg.Store.Fault(), errors.New("its disk answers with errors")))
	}
	return ""
}

func (f *fetcher) Receive(ctx context.Context, wait bool) ([]blocks.Block, error) {
	arrived := f.local
	f.local = nil
	if f.missing == 0 {
		return arrived, nil
	}
	arrived = append(arrived, f.receive(ctx, 0)...)
	since := time.Now()
	for wait && len(arrived) == 0 {
		if err := cmp.Or(ctx.Err(), f.seekHelp(since)); err != nil {
			return nil, err
		}
		arrived = f.receive(ctx, tick)
	}
	return arrived, nil
}

func (f *fetcher) receive(ctx context.Context, patience time.Duration) []blocks.Block {
	arrived := f.session.Receive(ctx, patience)
	f.watch(arrived)
	f.missing -= len(arrived)
	f.fetched = f.fetched || len(arrived) > 0
	return arrived
}

// seekHelp searches for holders if those at hand do not deliver, and fails
// once there is no hope. Only time spent waiting without a byte counts.
func (f *fetcher) seekHelp(waitingSince time.Time) error {
	state := f.session.State()
	silence := min(time.Since(waitingSince), time.Since(state.Progress))
	stuck := !state.Busy || silence > slowAfter
	if stuck && !f.noSearch {
		f.finder.seek()
	}
	if state.Lacked && !f.noSearch {
		f.finder.surveySharers(state.Delivered, stuck)
	}
	if !state.Progress.IsZero() {
		if silence > cmp.Or(f.timeout, resumeTimeout) {
			return fmt.Errorf("%w: no peer that can be reached has the rest of %s%s; try again when a holder is back", fileref.ErrNotFound, f.root, f.ownCopy())
		}
		return nil
	}
	overdue := f.timeout == 0 && silence > missAfter+f.finder.slack
	hopeless := overdue && !state.Busy && f.finder.giveUp()
	if !hopeless && silence <= cmp.Or(f.timeout, findTimeout+f.finder.slack) {
		return nil
	}
	cause := f.ownCopy()
	if cause == "" && len(f.cfg.Host.Network().Peers()) == 0 {
		cause = "; this peer is alone: " + cmp.Or(f.cfg.WhyAlone(), "start it with --join, or invite others")
	}
	return fmt.Errorf("%w: no peer that can be reached has %s%s", fileref.ErrNotFound, f.root, cause)
}

// describe fills in how the file was found.
func (f *fetcher) describe(r *Result) {
	r.FoundBy = "local"
	if f.fetched {
		r.Sources = f.session.State().Delivered
		f.finder.describe(r)
	}
}

// store fetches a whole file into w. top is its root block, or nil. The size is
// a stranger's word, and room was set aside by it, so it is enforced.
func (f *fetcher) store(ctx context.Context, top blocks.Block, size int64, w *store.Writer) (err error) {
	if top == nil {
		top, err = dag.Resolve(ctx, f, f.root, nil)
		if err != nil {
			return err
		}
	}
	totals, err := dag.Export(ctx, f, top, tree.Discard{}, func(b blocks.Block) error {
		size -= int64(len(b.RawData()))
		if size < 0 {
			return copies.ErrOversized
		}
		return w.Put(b)
	})
	if err != nil {
		return err
	}
	return w.Commit(store.File{Root: f.root, Size: totals.Size, DAGSize: totals.DAGSize})
}
