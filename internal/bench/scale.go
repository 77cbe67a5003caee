//go:build linux

package main

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"peerd/internal/cluster"
	"peerd/node/control"
)

// The works in this file set one size beside ten times that.

func hugeFile(b *bench) error {
	small, smallErr := b.file(largeBytes)
	large, largeErr := b.file(10 * largeBytes)
	if err := cmp.Or(smallErr, largeErr); err != nil {
		return err
	}
	return cmp.Or(b.tenfold("10 GiB, per GiB", "1 GiB", small, large, 128), os.Remove(large))
}

func wideTree(b *bench) error {
	small, smallErr := b.manyFiles(10_000)
	large, largeErr := b.manyFiles(100_000)
	if err := cmp.Or(smallErr, largeErr); err != nil {
		return err
	}
	return b.tenfold("100,000 files, per 10,000", "10,000 files", small, large, 256)
}

func (b *bench) tenfold(work, beside, small, large string, mostMiB float64) error {
	var peak int64
	t, err := b.medians(b.peerdPut(large, new(string), &peak), b.peerdPut(small, new(string), &peak))
	if err != nil {
		return err
	}
	b.slower("put "+work, t[0]/10, beside, t[1], 1.3)
	getLarge, largeErr := b.peerdGet(large, loopback, loopback, &peak)
	getSmall, smallErr := b.peerdGet(small, loopback, loopback, &peak)
	if err := cmp.Or(largeErr, smallErr); err != nil {
		return err
	}
	if t, err = b.medians(getLarge, getSmall); err != nil {
		return err
	}
	b.slower("get "+work, t[0]/10, beside, t[1], 1.3)
	b.under("their anonymous memory", mib(peak), mostMiB, " MiB")
	return nil
}

// fullStore times the start of a peer that has put many files one by one, and small puts and gets on it.
func fullStore(b *bench) error {
	var stores [2]*daemon
	for i, n := range []int64{100_000, 10_000} {
		d, err := b.startPeerd(loopback, nil)
		if err == nil {
			err = d.putMany(0, n/b.shrink)
		}
		if stores[i] = d; err != nil {
			return err
		}
	}
	full := stores[0]
	t, err := b.medians(runner{name: "start", once: func() (time.Duration, error) {
		if err := full.Stop(); err != nil {
			return 0, err
		}
		return timed(func() error { return full.Start(b.ctx, "--capacity", "64GiB") })
	}})
	if err != nil {
		return err
	}
	b.under("start with 100,000 files", t[0].Seconds(), 2, " s")
	peakMemory, next := cluster.WatchMemory(full.PID()), int64(100_000)
	use := func(d *daemon) runner {
		return runner{name: "200 puts and gets", once: func() (time.Duration, error) {
			next += 200
			return timed(func() error { return d.putAndGet(next, 200) })
		}}
	}
	t, err = b.medians(use(full), use(stores[1]))
	peak := peakMemory()
	if err != nil {
		return err
	}
	b.slower("put and get 4 KiB on that peer", t[0]/200, "10,000 files", t[1]/200, 1.3)
	b.under("its anonymous memory", mib(peak), 256, " MiB")
	return nil
}

func (d *daemon) putSmall(seed int64) (string, error) {
	result, err := d.Client.PutReader(d.ctx, cluster.Random(uint64(seed), 4096), control.PutOptions{Copies: 1})
	return result.CID, err
}

func (d *daemon) putMany(first, n int64) error {
	puts, ctx := errgroup.WithContext(d.ctx)
	puts.SetLimit(8)
	for seed := first; seed < first+n && ctx.Err() == nil; seed++ {
		puts.Go(func() error {
			_, err := d.putSmall(seed)
			return err
		})
	}
	return puts.Wait()
}

func (d *daemon) putAndGet(first, n int64) error {
	for seed := first; seed < first+n; seed++ {
		cid, err := d.putSmall(seed)
		if err != nil {
			return err
		}
		var got bytes.Buffer
		if _, err := d.Client.GetTo(d.ctx, cid, &got, control.GetOptions{}); err != nil {
			return err
		}
		if want, _ := io.ReadAll(cluster.Random(uint64(seed), 4096)); !bytes.Equal(got.Bytes(), want) {
			return fmt.Errorf("%s came back different", cid)
		}
	}
	return nil
}
