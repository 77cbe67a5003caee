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

	"peerd/protocol"
	"peerd/store"
)

const (
	// maxRepairs files are repaired at once, since one that no peer has takes seconds
	// to give up on. Of each, lostBlocksAtOnce are asked for together.
	maxRepairs       = 8
	lostBlocksAtOnce = 8
)

// repairBackoff paces the attempts at files that no peer could supply.
var repairBackoff = protocol.Backoff{First: 2 * time.Second, Max: 5 * time.Minute}

// repairs is the state of the repair of this peer's own damaged files.
type repairs struct {
	round sync.Mutex // held during one

	mu sync.Mutex
	// failed has the damaged files that no peer could supply when last asked.
	failed map[cid.Cid]bool
}

// RunRepairs fetches lost blocks again until ctx ends.
func (s *Service) RunRepairs(ctx context.Context) {
	var retry <-chan time.Time
	var pause time.Duration
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.Store.Damage():
			pause = 0
		case <-retry:
		}
		retry = nil
		if broken := s.repairAll(ctx); len(broken) > 0 {
			pause = repairBackoff.Next(pause)
			retry = time.After(pause)
		}
	}
}

// repairAll returns the files that are still damaged.
func (s *Service) repairAll(ctx context.Context) (broken []store.File) {
	s.repairs.round.Lock()
	defer s.repairs.round.Unlock()
	before := s.Store.Lost()
	if err := s.Store.Recheck(); err != nil {
		s.Log.Debug("could not read the lost blocks again", "error", err)
	}
	lost := s.Store.Lost()
	var repairing errgroup.Group
	repairing.SetLimit(maxRepairs)
	for root, blocks := range lost {
		repairing.Go(func() error {
			s.copyChanged(root) // the other holders must not count on this copy meanwhile
			s.repairFile(ctx, root, blocks)
			s.copyChanged(root)
			return nil
		})
	}
	_ = repairing.Wait() // none fails
	for root := range before {
		s.copyChanged(root)
	}
	s.LostFiles() // forgets those that are whole again
	for root := range s.Store.Lost() {
		if file, held := s.Store.File(root); held {
			broken = append(broken, file)
		}
	}
	return broken
}

// repairFile drops damaged cache that cannot be repaired, and names any other such file as lost.
func (s *Service) repairFile(ctx context.Context, root cid.Cid, lost []cid.Cid) {
	file, _ := s.Store.File(root)
	intact := !file.Damaged && !file.Unreadable // it may have shared the blocks with one that was repaired
	if ctx.Err() != nil || intact {
		return
	}
	err := s.fetchLost(ctx, file, lost)
	switch {
	case ctx.Err() != nil:
	case err == nil:
		s.Log.Info("repaired a damaged file", "cid", root, "name", file.Name)
	case !file.Damaged:
		s.Log.Warn("a file cannot be read, and could not be fetched again; it is kept", "cid", root, "name", file.Name, "error", err)
	case file.Kind == store.Cache:
		s.Log.Warn("dropped a damaged file from the cache", "cid", root, "error", errors.Join(err, ignoreAbsent(s.Store.Evict(root))))
	case !errors.Is(err, ErrNotFound):
		s.Log.Warn("could not repair a damaged file; will try again", "cid", root, "name", file.Name, "error", err)
	case s.repairs.fail(root):
		s.Log.Error("a file is lost: it is damaged here, and no peer that can be reached has it; bring a holder back, or put the original again",
			"cid", root, "name", file.Name)
	}
}

// fail notes that a file could not be repaired, and reports whether that is news.
func (r *repairs) fail(root cid.Cid) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failed == nil {
		r.failed = map[cid.Cid]bool{}
	}
	known := r.failed[root]
	r.failed[root] = true
	return !known
}

// LostFiles lists the pins and copies that are damaged here and that no peer could repair, oldest first.
func (s *Service) LostFiles() (lost []store.File) {
	r := &s.repairs
	r.mu.Lock()
	defer r.mu.Unlock()
	for root := range r.failed {
		if file, _ := s.Store.File(root); file.Damaged {
			lost = append(lost, file)
		} else {
			delete(r.failed, root)
		}
	}
	slices.SortFunc(lost, func(a, b store.File) int { return a.Added.Compare(b.Added) })
	return lost
}

func (s *Service) fetchLost(ctx context.Context, file store.File, lost []cid.Cid) error {
	f := s.newFetcher(ctx, file.Root, fetchOptions{background: true})
	defer f.close()
	for some := range slices.Chunk(lost, lostBlocksAtOnce) {
		for _, c := range some {
			f.Request(c, 1<<20)
		}
		for left := len(some); left > 0; {
			arrived, err := f.Receive(ctx, true)
			for _, b := range arrived {
				err = errors.Join(err, s.Store.RepairBlock(b))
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
// that are lost. It returns the files that could not be repaired.
func (s *Service) Verify(ctx context.Context, progress func(store.Verified)) (store.Verified, []store.File, error) {
	v, err := s.Store.Verify(ctx, 0, math.MaxUint32, progress)
	if err != nil {
		return v, nil, err
	}
	return v, s.repairAll(ctx), ctx.Err()
}
