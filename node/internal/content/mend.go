package content

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/store"
)

const (
	// mendAtOnce is how many lost blocks of a file are asked for together.
	mendAtOnce = 8
	// Files that could not be mended are tried again at intervals that double
	// from firstMend to lastMend.
	firstMend = 2 * time.Second
	lastMend  = 5 * time.Minute
	// scrubSteps is the number of steps in one background pass over the store.
	scrubSteps = 10000
	// shortestScrubStep paces a short pass.
	shortestScrubStep = 200 * time.Millisecond
)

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
		if retry = nil; len(s.mendAll(ctx)) > 0 {
			retry = time.After(pause)
		}
	}
}

// mendAll returns the files that are still damaged. Cache that cannot be mended is dropped.
func (s *Service) mendAll(ctx context.Context) []cid.Cid {
	s.mending.Lock()
	defer s.mending.Unlock()
	for root, lost := range s.Store.Lost() {
		if file, _ := s.Store.File(root); file.Damaged { // unless it shared the blocks with an earlier one
			if err := s.mend(ctx, root, lost); ctx.Err() != nil {
				break
			} else if err != nil {
				s.Log.Warn("could not fetch a damaged file again", "cid", root, "error", errors.Join(err, ignoreAbsent(s.Store.Evict(root))))
			} else {
				s.Log.Info("mended a damaged file", "cid", root)
			}
		}
		s.Copies.Changed(root)
	}
	return slices.Collect(maps.Keys(s.Store.Lost()))
}

func (s *Service) mend(ctx context.Context, root cid.Cid, lost []cid.Cid) error {
	f := s.newFetcher(ctx, root, fetchOptions{background: true})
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
			if left -= len(arrived); err != nil {
				return err
			}
		}
	}
	return nil
}

// Verify hashes every block and fetches again those that are damaged. It
// returns the files that could not be mended.
func (s *Service) Verify(ctx context.Context, progress func(store.Verified)) (store.Verified, []cid.Cid, error) {
	v, err := s.Store.Verify(ctx, 0, math.MaxUint32, progress)
	if err != nil {
		return v, nil, err
	}
	return v, s.mendAll(ctx), ctx.Err()
}

// RunScrubber verifies the whole store once every period, in small steps, until
// ctx ends. The clock says which hashes are next, so a restart does not start over.
func (s *Service) RunScrubber(ctx context.Context, period time.Duration) {
	position := func(t time.Time) uint32 {
		return uint32(float64(t.UnixNano()%int64(period)) / float64(period) * math.MaxUint32)
	}
	for last := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(max(period/scrubSteps, shortestScrubStep)):
		}
		now := time.Now()
		ranges := [][2]uint32{{position(last), position(now)}}
		if now.Sub(last) >= period {
			ranges = [][2]uint32{{0, math.MaxUint32}}
		} else if position(now) < position(last) {
			ranges = [][2]uint32{{position(last), math.MaxUint32}, {0, position(now)}}
		}
		for _, r := range ranges {
			v, err := s.Store.Verify(ctx, r[0], r[1], nil)
			if s.Metrics.ScrubbedBytes.Add(float64(v.Bytes)); err != nil && ctx.Err() == nil {
				s.Log.Error("could not verify the store", "error", err)
			}
		}
		last = now
	}
}
