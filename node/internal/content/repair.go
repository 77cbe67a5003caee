package content

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"log/slog"

	"peerd/internal/fileref"
	"peerd/internal/part"
	"peerd/node/internal/metrics"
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

// Maintenance finds damage in the store, and replaces the blocks that are lost. It is
// safe for concurrent use.
type Maintenance struct {
	service *Service
	store   *store.Store
	metrics *metrics.Metrics
	log     *slog.Logger
	// copyChanged has the other holders told that the store holds a file in another way.
	copyChanged func(root cid.Cid)

	round sync.Mutex // held during one round of repairs

	mu sync.Mutex
	// failed has the damaged files that no peer could supply when last asked.
	failed map[cid.Cid]bool
}

// NewMaintenance returns one that fetches through s. copyChanged is told of each
// file that is damaged, or is whole again. Its owner runs the three Run methods.
func NewMaintenance(s *Service, copyChanged func(root cid.Cid)) *Maintenance {
	return &Maintenance{
		service: s, store: s.cfg.Store, metrics: s.cfg.Metrics, log: s.cfg.Log, copyChanged: copyChanged, failed: map[cid.Cid]bool{},
	}
}

// RunRepairs fetches lost blocks again until ctx ends.
func (m *Maintenance) RunRepairs(ctx context.Context) {
	var retry <-chan time.Time
	var pause time.Duration
	for {
		select {
		case <-ctx.Done():
			return
		case <-m.store.Damage():
			pause = 0
		case <-retry:
		}
		retry = nil
		if broken := m.repairAll(ctx); len(broken) > 0 {
			pause = repairBackoff.Next(pause)
			retry = time.After(pause)
		}
	}
}

// repairAll returns the files and parts that are still damaged.
func (m *Maintenance) repairAll(ctx context.Context) (broken []cid.Cid) {
	m.round.Lock()
	defer m.round.Unlock()
	before := m.store.Lost()
	if err := m.store.Recheck(); err != nil {
		m.log.Debug("could not read the lost blocks again", "error", err)
	}
	lost := m.store.Lost()
	var repairing errgroup.Group
	repairing.SetLimit(maxRepairs)
	for root, blocks := range lost {
		repairing.Go(func() error {
			m.copyChanged(root) // the other holders must not count on this copy meanwhile
			m.repairFile(ctx, root, blocks)
			m.copyChanged(root)
			return nil
		})
	}
	_ = repairing.Wait() // none fails
	for root := range before {
		m.copyChanged(root)
	}
	m.stillFailed() // forgets those that are whole again
	return slices.Collect(maps.Keys(m.store.Lost()))
}

// DamagedFiles lists those that have lost blocks and are yet to be repaired.
func (m *Maintenance) DamagedFiles() []HeldFile {
	return m.service.heldAmong(slices.Collect(maps.Keys(m.store.Lost())))
}

// repairFile drops damaged cache that cannot be repaired, and names any other such file as lost.
func (m *Maintenance) repairFile(ctx context.Context, root cid.Cid, lost []cid.Cid) {
	file, _ := m.store.File(root)
	if ctx.Err() != nil || intact(file) { // it may have shared the blocks with one that was repaired
		return
	}
	owner := root // what people and other peers know it as
	if files := m.service.filesWith(root); len(files) > 0 {
		owner = files[0]
	}
	err := m.fetchLost(ctx, owner, file, lost)
	switch {
	case ctx.Err() != nil:
	case err == nil:
		m.log.Info("repaired a damaged file", "cid", owner, "name", file.Name)
	case !file.Damaged:
		m.log.Warn("a file cannot be read, and could not be fetched again; it is kept", "cid", owner, "name", file.Name, "error", err)
	case file.Kind == store.Cache:
		m.log.Warn("dropped a damaged file from the cache", "cid", owner, "error", errors.Join(err, ignoreAbsent(m.store.Evict(root))))
	case !errors.Is(err, fileref.ErrNotFound):
		m.log.Warn("could not repair a damaged file; will try again", "cid", owner, "name", file.Name, "error", err)
	case m.fail(root):
		m.log.Error("a file is lost: it is damaged here, and no peer that can be reached has it; bring a holder back, or put the original again",
			"cid", owner, "name", file.Name)
	}
}

// fail notes that a file could not be repaired, and reports whether that is news.
func (m *Maintenance) fail(root cid.Cid) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.failed[root]
	m.failed[root] = true
	return !known
}

// LostFiles lists the pins and copies that are damaged here and that no peer could repair, oldest first.
func (m *Maintenance) LostFiles() []HeldFile {
	lost := m.service.heldAmong(m.stillFailed())
	slices.SortFunc(lost, addedFirst)
	return lost
}

func (m *Maintenance) stillFailed() (lost []cid.Cid) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for root := range m.failed {
		if file, _ := m.store.File(root); file.Damaged {
			lost = append(lost, root)
		} else {
			delete(m.failed, root)
		}
	}
	return lost
}

func (m *Maintenance) fetchLost(ctx context.Context, owner cid.Cid, file store.File, lost []cid.Cid) error {
	f := m.service.newFetcher(ctx, owner, fetchOptions{background: true, ofPart: part.Is(file.Root)})
	defer f.close()
	for some := range slices.Chunk(lost, lostBlocksAtOnce) {
		for _, c := range some {
			f.Request(c, 1<<20)
		}
		left := len(some)
		for left > 0 {
			arrived, err := f.Receive(ctx, true)
			for _, b := range arrived {
				err = errors.Join(err, m.store.RepairBlock(b))
			}
			if err != nil {
				return err
			}
			left -= len(arrived)
		}
	}
	if now, _ := m.store.File(file.Root); !now.Damaged {
		return nil
	}
	// The store no longer knows all of its blocks, and only its DAG or its node can name them.
	w, err := m.store.Download(file.Root, file.DAGSize, file.Kind)
	if err != nil {
		return err
	}
	if part.Is(file.Root) {
		return errors.Join(f.storePart(ctx, file.Root, file.DAGSize, w), w.Close())
	}
	return errors.Join(f.store(ctx, nil, file.DAGSize, w), w.Close())
}

// Verify checks the store's records, hashes every block and fetches again those
// that are lost. It returns the files that could not be repaired.
func (m *Maintenance) Verify(ctx context.Context, progress func(store.Verified)) (store.Verified, []HeldFile, error) {
	v, err := m.store.Verify(ctx, 0, math.MaxUint32, progress)
	if err != nil {
		return v, nil, err
	}
	return v, m.service.heldAmong(m.repairAll(ctx)), ctx.Err()
}
