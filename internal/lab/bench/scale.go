//go:build linux

package main

import (
	"cmp"
	"os"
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
	t, err = b.medians(getLarge, getSmall)
	if err != nil {
		return err
	}
	b.slower("get "+work, t[0]/10, beside, t[1], 1.3)
	b.under("their anonymous memory", mib(peak), mostMiB, " MiB")
	return nil
}
