package catalog

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// manualDisk does its work when a test says so.
type manualDisk struct {
	work func() error
	done func(error)
}

func (d *manualDisk) Submit(work func() error, done func(error)) { d.work, d.done = work, done }

// advance does the work that waits, and returns what completes it.
func (d *manualDisk) advance() (complete func()) {
	work, done := d.work, d.done
	if work == nil {
		return func() {}
	}
	d.work = nil
	err := work()
	return func() { done(err) }
}

func openOnManualDisk(table Table) (*recordStore, *manualDisk) {
	disk := &manualDisk{}
	queue := &writeQueue{env: protocol.Env{Disk: disk}, table: table, written: func(*batch) {}}
	s, _ := openRecordStore(queue, DefaultLimit) // no test fails the first scan
	queue.failed = func(_ error, dropped []row) { s.rollBack(dropped) }
	return s, disk
}

func admitAll(*wire.Entry) bool { return true }

// liveKeys returns for each row of a table whether it is live.
func liveKeys(table *faultyTable) map[string]bool {
	live := map[string]bool{}
	for _, r := range table.rows {
		live[r.key] = readHead(r.value).live
	}
	return live
}

func TestARecordStoreCountsAndRanksAsAScanDoesWhateverTheDiskHasDone(t *testing.T) {
	testkit.Property(t, 40, func(t *rapid.T) {
		table, model := &faultyTable{}, map[string]bool{}
		s, disk := openOnManualDisk(table)
		key := rapid.StringMatching(`[a-j]{1,3}`)
		span := func() ring.Span { return ring.Span{From: key.Draw(t, "from"), To: key.Draw(t, "to")} }
		check := func() {
			asked := span()
			live := slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(key string) bool { return !model[key] || !asked.Has(key) })
			if sum := s.summarise(asked); sum.live != len(live) || s.rows != len(model) {
				t.Fatalf("%q: got %+v of %d rows, want %d of %d", asked, sum, s.rows, len(live), len(model))
			}
			if rank := len(live) / 2; len(live) > 0 && s.keyAt(asked, rank) != live[rank] {
				t.Fatalf("%q: rank %d is %q, want %q", asked, rank, s.keyAt(asked, rank), live[rank])
			}
		}
		for sequence := range uint64(20) {
			var entries []*wire.Entry
			for _, name := range rapid.SliceOfN(key, 20, 60).Draw(t, "names") {
				e := &wire.Entry{Record: &wire.Record{Name: name, Sequence: sequence, Removed: (sequence+uint64(len(name)))%4 == 0}}
				entries = append(entries, e)
				model[Key(e)] = !e.GetRecord().GetRemoved()
			}
			if _, err := s.store(entries, admitAll); err != nil {
				t.Fatal(err)
			}
			if gone := span(); sequence%8 == 7 && s.discard(gone) == nil {
				maps.DeleteFunc(model, func(key string, _ bool) bool { return gone.Has(key) })
			}
			check()
			if rapid.Bool().Draw(t, "the disk lags") {
				continue
			}
			table.failWrites = rapid.IntRange(0, 4).Draw(t, "luck") == 0
			table.tornWrites = true
			complete := disk.advance()
			check()
			complete()
			if table.failWrites {
				model = liveKeys(table)
			}
			check()
		}
		table.failWrites = false
		for s.queue.busy() {
			disk.advance()()
		}
		reopened, _ := openOnManualDisk(table)
		if asked := span(); !maps.Equal(model, liveKeys(table)) || s.summarise(asked) != reopened.summarise(asked) {
			t.Fatalf("%q: the table has %+v, and the store shows %+v", asked, reopened.summarise(asked), s.summarise(asked))
		}
	})
}

func TestWhatWaitsForTheDiskIsBounded(t *testing.T) {
	s, disk := openOnManualDisk(&MemoryTable{})
	w := newWorld(t, 1, false)
	var err error
	for page := 'a'; err == nil && page <= 'z'; page++ {
		_, err = s.store(w.folder(string(page), wire.MaxEntries), admitAll)
	}
	if !errors.Is(err, errBacklog) || len(s.queue.pending) > maxBatches*batchRows {
		t.Fatalf("%d rows wait: %v", len(s.queue.pending), err)
	}
	refused := 0
	for range maxWaiters + 1 {
		s.queue.whenDurable(everything.Span, func(err error) {
			if err != nil {
				refused++
			}
		})
	}
	disk.advance()()
	if _, err := s.store(w.folder("more", 1), admitAll); err != nil || refused != 1 {
		t.Errorf("%d waiters were refused, and a write after the first batch got: %v", refused, err)
	}
}
