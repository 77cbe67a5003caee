package content

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"peerd/store"
)

const (
	// mendFiles are mended at once, since one that no peer has takes seconds to
	// give up on. Of each, mendAtOnce lost blocks are asked for together.
	mendFiles  = 8
	mendAtOnce = 8
	// Files that could not be mended are tried again at intervals that double
	// from firstMend to lastMend.
	firstMend = 2 * time.Second
	lastMend  = 5 * time.Minute
)

// mending is the state of the repair of this peer's own files.
type mending struct {
	round sync.Mutex // held during one

	mu sync.Mutex
	// failed has the damaged files that no peer could mend when last asked.
	failed map[cid.Cid]bool
}

// RunMender fetches lost blocks again until ctx ends.
func (s *Service) RunMender(ctx context.Context) {
	var retry <-chan time.Time
	for pause := firstMend; ; {
		select {
		case <-ctx.Done():
			return
		case <-s.Store.Damage():
			pause = firstMend
		case <-retry:
			pause = min(2*pause, lastMend)
		}
		retry = nil
		if len(s.mendAll(ctx)) > 0 {
			retry = time.After(pause)
		}
	}
}

// mendAll returns the files that still need mending.
func (s *Service) mendAll(ctx context.Context) (broken []store.File) {
	s.mending.round.Lock()
	defer s.mending.round.Unlock()
	before := s.Store.Lost()
	if err := s.Store.Recheck(); err != nil {
		s.Log.Debug("could not read the lost blocks again", "error", err)
	}
	lost := s.Store.Lost()
	var menders errgroup.Group
	menders.SetLimit(mendFiles)
	for root, blocks := range lost {
		menders.Go(func() error {
			s.Copies.Changed(root) // the other holders must not count on this copy meanwhile
			s.mendFile(ctx, root, blocks)
			s.Copies.Changed(root)
			return nil
		})
	}
	_ = menders.Wait() // none fails
	for root := range before {
		s.Copies.Changed(root)
	}
	s.LostFiles() // forgets those that are whole again
	for root := range s.Store.Lost() {
		if file, held := s.Store.File(root); held {
			broken = append(broken, file)
		}
	}
	return broken
}

// mendFile drops damaged cache that cannot be mended, and names any other such file as lost.
func (s *Service) mendFile(ctx context.Context, root cid.Cid, lost []cid.Cid) {
	file, _ := s.Store.File(root)
	if ctx.Err() != nil || !file.Damaged && !file.Unreadable { // it may have shared the blocks with another
		return
	}
	err := s.fetchLost(ctx, file, lost)
	switch {
	case ctx.Err() != nil:
	case err == nil:
		s.Log.Info("mended a damaged file", "cid", root, "name", file.Name)
	case !file.Damaged:
		s.Log.Warn("a file cannot be read, and could not be fetched again; it is kept", "cid", root, "name", file.Name, "error", err)
	case file.Kind == store.Cache:
		s.Log.Warn("dropped a damaged file from the cache", "cid", root, "error", errors.Join(err, ignoreAbsent(s.Store.Evict(root))))
	case !errors.Is(err, ErrNotFound):
		s.Log.Warn("could not mend a damaged file; will try again", "cid", root, "name", file.Name, "error", err)
	case s.mending.fail(root):
		s.Log.Error("a file is lost: it is damaged here, and no peer that can be reached has it; bring a holder back, or put the original again",
			"cid", root, "name", file.Name)
	}
}

// fail notes that a file could not be mended, and reports whether that is news.
func (m *mending) fail(root cid.Cid) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failed == nil {
		m.failed = map[cid.Cid]bool{}
	}
	known := m.failed[root]
	m.failed[root] = true
	return !known
}

// LostFiles lists the pins and copies that are damaged here and that no peer could mend, oldest first.
func (s *Service) LostFiles() (lost []store.File) {
	m := &s.mending
	m.mu.Lock()
	defer m.mu.Unlock()
	for root := range m.failed {
		if file, _ := s.Store.File(root); file.Damaged {
			lost = append(lost, file)
		} else {
			delete(m.failed, root)
		}
	}
	slices.SortFunc(lost, func(a, b store.File) int { return a.Added.Compare(b.Added) })
	return lost
}

func (s *Service) fetchLost(ctx context.Context, file store.File, lost []cid.Cid) error {
	f := s.newFetcher(ctx, file.Root, fetchOptions{background: true})
	defer f.close()
	for some := range slices.Chunk(lost, mendAtOnce) {
		for _, c := range some {
			f.Request(c, 1<<20)
		}
		for left := len(some); left > 0; {
			arrived, err := f.Receive(ctx, true)
			for _, b := range arrived {
				err = errors.Join(err, s.Store.Mend(b))
			}
			if err != nil {
				return err
			}
			left -= len(arrived)
		}
	}
	if now, _ := s.Store.File(file.Root); !now.Damaged {
		return nil
	}
	// The store no longer knows all of its blocks, and only its DAG can name them.
	w, err := s.Store.Download(file.Root, file.DAGSize, file.Kind)
	if err != nil {
		return err
	}
	return errors.Join(f.store(ctx, nil, file.DAGSize, w), w.Close())
}

// Verify checks the store's records, hashes every block and fetches again those
// that are lost. It returns the files that could not be mended.
func (s *Service) Verify(ctx context.Context, progress func(store.Verified)) (store.Verified, []store.File, error) {
	v, err := s.Store.Verify(ctx, 0, math.MaxUint32, progress)
	if err != nil {
		return v, nil, err
	}
	return v, s.mendAll(ctx), ctx.Err()
}
