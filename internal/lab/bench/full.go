//go:build linux

package main

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"peerd/internal/lab/cluster"
	"peerd/node/control"
)

const (
	smallBytes = 4096
	// smallRound is how many small files one round moves.
	smallRound = 200
	// sweepShare is the part of a core that two peers at rest may spend on announcing a large store.
	sweepShare = 0.4
)

// stocked is a peer that has put many named files one by one.
type stocked struct {
	*daemon
	cids      []string // of those files; the one at i has the seed i
	seed      uint64   // the next that it has not used
	neighbour *daemon
}

// fullStore sets a peer with 100,000 files beside one with 10,000.
func fullStore(b *bench) error {
	full, err := b.stock(100_000)
	if err != nil {
		return err
	}
	tenth, err := b.stock(10_000)
	if err != nil {
		return err
	}
	t, err := b.medians(runner{name: "start", once: full.restart}, runner{name: "start with a tenth", once: tenth.restart})
	if err != nil {
		return err
	}
	b.under("start with 100,000 files", t[0].Seconds(), 2, " s")
	peak := cluster.WatchMemory(full.PID())
	err = b.useStores(full, tenth)
	most := peak()
	if err == nil {
		b.under("its anonymous memory since", mib(most), 256, " MiB")
	}
	return err
}

// useStores first gives each a neighbour, which takes over its share of the names.
func (b *bench) useStores(full, tenth *stocked) (err error) {
	for _, s := range []*stocked{full, tenth} {
		s.neighbour, err = b.startPeerd(loopback, s.daemon)
		if err != nil {
			return err
		}
	}
	for _, work := range []struct {
		name string
		once func(*stocked) (time.Duration, error)
	}{
		{"put and get 4 KiB there", (*stocked).putAndGetSmall},
		{"get 4 KiB from there", (*stocked).serveSmall},
		{"put 512 MiB there", (*stocked).putLarge},
		{"get 512 MiB to there", (*stocked).getLarge},
	} {
		on := func(s *stocked) runner {
			return runner{name: work.name, once: func() (time.Duration, error) {
				if err := b.awaitIdle(sweepShare, full.daemon, full.neighbour, tenth.daemon, tenth.neighbour); err != nil {
					return 0, err
				}
				return work.once(s)
			}}
		}
		t, err := b.medians(on(full), on(tenth))
		if err != nil {
			return err
		}
		b.slower(work.name, t[0], "10,000 files", t[1], 1.3)
	}
	return nil
}

func (b *bench) stock(files int64) (*stocked, error) {
	d, err := b.startPeerd(loopback, nil)
	if err != nil {
		return nil, err
	}
	s := &stocked{daemon: d, cids: make([]string, files/b.shrink), seed: uint64(files)}
	puts, ctx := errgroup.WithContext(b.ctx)
	puts.SetLimit(8)
	for i := 0; i < len(s.cids) && ctx.Err() == nil; i++ {
		puts.Go(func() (err error) {
			s.cids[i], err = s.putSmall(uint64(i))
			return err
		})
	}
	return s, puts.Wait()
}

func (s *stocked) restart() (time.Duration, error) {
	if err := s.Stop(); err != nil {
		return 0, err
	}
	return timed(func() error { return s.Start(s.ctx, "--capacity", "64GiB") })
}

func (s *stocked) putSmall(seed uint64) (string, error) {
	name := fmt.Sprintf("photos/%03d/image-%06d.jpg", seed/1000, seed)
	result, err := s.Client.PutReader(s.ctx, cluster.Random(seed, smallBytes), control.PutOptions{Name: name, Copies: 1})
	return result.CID, err
}

func (d *daemon) getSmall(cid string, seed uint64) error {
	var got bytes.Buffer
	if _, err := d.Client.GetTo(d.ctx, cid, &got, control.GetOptions{}); err != nil {
		return err
	}
	if want, _ := io.ReadAll(cluster.Random(seed, smallBytes)); !bytes.Equal(got.Bytes(), want) {
		return fmt.Errorf("%s came back different", cid)
	}
	return nil
}

// perFile returns the mean time of do over a round.
func (s *stocked) perFile(do func() error) (time.Duration, error) {
	n := max(smallRound/s.shrink, 1)
	took, err := timed(func() (err error) {
		for i := int64(0); i < n && err == nil; i++ {
			err = do()
		}
		return err
	})
	return took / time.Duration(n), err
}

func (s *stocked) putAndGetSmall() (time.Duration, error) {
	return s.perFile(func() error {
		s.seed++
		cid, err := s.putSmall(s.seed)
		if err != nil {
			return err
		}
		return s.getSmall(cid, s.seed)
	})
}

func (s *stocked) serveSmall() (time.Duration, error) {
	return s.perFile(func() error {
		s.seed++
		i := s.seed % uint64(len(s.cids))
		return s.neighbour.getSmall(s.cids[i], i)
	})
}

func (s *stocked) newLarge() (string, error) {
	s.seed++
	path := filepath.Join(s.dir, "large")
	defer syscall.Sync()
	return path, writeFile(path, cluster.Random(s.seed, largeBytes/2/s.shrink))
}

func (s *stocked) putLarge() (time.Duration, error) {
	input, err := s.newLarge()
	if err != nil {
		return 0, err
	}
	return timed(func() error {
		_, err := s.put(input)
		return err
	})
}

func (s *stocked) getLarge() (time.Duration, error) {
	input, err := s.newLarge()
	cid, putErr := s.neighbour.put(input)
	if err := cmp.Or(err, putErr); err != nil {
		return 0, err
	}
	return s.get(cid, input, nil)
}
