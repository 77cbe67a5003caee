package content

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/lab/testkit"
	"peerd/store"
)

func TestTheWatchReportsAFaultWhetherOrNotTheRingsAskOften(t *testing.T) {
	for _, step := range []time.Duration{time.Millisecond, time.Hour} {
		t.Run(step.String(), func(t *testing.T) {
			t.Parallel()
			dir, block := t.TempDir(), blocks.NewBlock(testkit.Bytes(1, 5000))
			s, err := store.Open(dir, store.Options{Capacity: 1 << 20})
			testkit.Check(t, err)
			t.Cleanup(func() { testkit.Check(t, s.Close()) })
			put := s.Stage(0)
			testkit.Check(t, errors.Join(put.Put(block), put.Commit(store.File{Root: block.Cid()}), put.Close()))

			var told atomic.Int64
			m := &Maintenance{store: s, log: slog.New(slog.DiscardHandler), copyChanged: func(cid.Cid) { told.Add(1) }}
			watch := NewFaultWatch(s, step)
			var running sync.WaitGroup
			running.Go(func() { m.RunFaultWatch(t.Context(), watch) })
			t.Cleanup(running.Wait)

			// The later moves come while the watch waits.
			here, away := filepath.Join(dir, "large"), filepath.Join(t.TempDir(), "away")
			for move := range int64(3) {
				testkit.Check(t, os.Rename(here, away))
				here, away = away, here
				testkit.Eventually(t, func() error {
					if step < faultPoll {
						_ = watch.Fault() // as the rings do
					}
					if told.Load() != move+1 {
						return fmt.Errorf("the holders were told %d times of %d moves", told.Load(), move+1)
					}
					return nil
				})
			}
		})
	}
}
