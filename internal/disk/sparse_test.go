package disk_test

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/disk"
	"peerd/internal/lab/testkit"
)

func TestASparseWriterKeepsEveryByte(t *testing.T) {
	dir := t.TempDir()
	testkit.Property(t, 100, func(t *rapid.T) {
		var want []byte
		for range rapid.IntRange(0, 6).Draw(t, "runs") {
			value := rapid.SampledFrom([]byte{0, 7}).Draw(t, "value")
			want = append(want, bytes.Repeat([]byte{value}, rapid.SampledFrom([]int{1, 4095, 4096, 4097, 20000}).Draw(t, "length"))...)
		}
		f, err := os.CreateTemp(dir, "")
		if err != nil {
			t.Fatal(err)
		}
		w := disk.NewSparseWriter(f)
		for piece := range slices.Chunk(want, rapid.SampledFrom([]int{1000, 4096, 1 << 20}).Draw(t, "piece")) {
			if n, err := w.Write(piece); n != len(piece) || err != nil {
				t.Fatalf("wrote %d of %d bytes: %v", n, len(piece), err)
			}
		}
		err = errors.Join(w.Finish(), f.Close())
		if got, _ := os.ReadFile(f.Name()); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("got %d bytes for %d, or others: %v", len(got), len(want), err)
		}
	})
}
