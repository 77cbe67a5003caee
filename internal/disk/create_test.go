package disk

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestManyWritersShareTheSlotsAndTheMemoryGoesBack(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	synctest.Test(t, func(t *testing.T) {
		var c Creator
		sizes := []int{0, 1, sector, slotBytes - 1, slotBytes, slotBytes + 1, 2*slotBytes + sector}
		for range 2 {
			var writers sync.WaitGroup
			for i := range 3 * slots {
				writers.Go(func() {
					want, path := make([]byte, sizes[i%len(sizes)]), filepath.Join(dir, fmt.Sprint(i))
					_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(want)
					err := c.Create(map[string][][]byte{path: {want[:len(want)/3], nil, want[len(want)/3:]}, path + "b": {want}})
					got, _ := os.ReadFile(path)
					if padded := slices.Concat(want, make([]byte, -len(want)&(sector-1))); err != nil || !bytes.Equal(got, padded) {
						t.Errorf("%d bytes came back as %d others: %v", len(want), len(got), err)
					}
				})
			}
			writers.Wait()
			time.Sleep(3 * restAfter)
			c.mu.Lock()
			if c.unmap != nil {
				t.Error("it keeps its memory at rest")
			}
			c.mu.Unlock()
		}
	})
}
