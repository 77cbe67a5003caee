package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
	"peerd/store/internal/kv"
)

// auditKept checks the counts of kept members, and all that follows from them, against the members' rows.
func auditKept(s *Store) error {
	s.write.Lock()
	defer s.write.Unlock()
	recorded, actual := map[string]refs{}, map[string]uint32{}
	refsErr := s.scan([]byte{refsPrefix}, nil, func(key, value []byte) bool {
		recorded[string(key[1:])], _ = decodeRefs(value)
		return true
	})
	countedOf := map[uint64]int64{}
	membersErr := s.scan([]byte{memberPrefix}, nil, func(key, value []byte) bool {
		if id, hash := splitMemberKey(key); len(value) > 0 {
			actual[string(hash)]++
			countedOf[id] += recorded[string(hash)].charge()
		}
		return true
	})
	var want keptBytes
	for hash, r := range recorded {
		if r.kept != actual[hash] {
			return fmt.Errorf("block %x has %d counted members, and says %d", hash, actual[hash], r.kept)
		}
		if r.kept > 0 {
			want.counted += r.charge()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, e := range s.byID {
		if e.Counted != countedOf[id] && e.State != removing {
			return fmt.Errorf("entry %d has %d bytes counted, and says %d", id, countedOf[id], e.Counted)
		}
		want.tally(e.record, +1)
	}
	if got := s.kept; got.counted != want.counted || got.uncounted != want.uncounted || got.summed != want.summed {
		return fmt.Errorf("the running totals are %+v, and the rows give %+v", got, want)
	}
	return errors.Join(refsErr, membersErr)
}

// tiny has blocks of many sizes, which are rows and so quick to store.
var tiny = func() (list []blocks.Block) {
	for seed := range 3 * batchBlocks {
		list = append(list, sized(seed, 20+seed%50))
	}
	return list
}()

// span is a file that has some consecutive blocks of tiny.
type span struct{ from, to int }

func (f span) root() cid.Cid { return rootFor(f.from, f.to) }

// begin writes the file's blocks: as a put does if it is to be pinned, and otherwise as a download.
func (f span) begin(s *Store, kind Kind) (w *Writer, err error) {
	if kind == Pinned {
		w = s.Stage(0)
	} else {
		w, err = s.Download(f.root(), 0, kind)
	}
	for i := f.from; i < f.to && err == nil; i++ {
		err = w.Put(tiny[i])
	}
	if err != nil {
		return nil, err
	}
	return w, w.Flush()
}

func (f span) add(s *Store, kind Kind) error {
	w, err := f.begin(s, kind)
	if err != nil {
		return err
	}
	return errors.Join(w.Commit(File{Root: f.root()}), w.Close())
}

// chargeOf counts each block of some files once.
func chargeOf(files ...span) (total int64) {
	for i, b := range tiny {
		if slices.ContainsFunc(files, func(f span) bool { return f.from <= i && i < f.to }) {
			total += int64(len(b.RawData())) + blockOverhead
		}
	}
	return total
}

func awaitKept(t *testing.T, s *Store, files ...span) {
	t.Helper()
	testkit.Eventually(t, func() error {
		if kept, want := s.Usage().Kept, chargeOf(files...); kept != want {
			return fmt.Errorf("%d bytes are kept, want %d", kept, want)
		}
		return nil
	})
	testkit.Check(t, audit(s))
}

// forgetCounts leaves the rows as release 1 wrote them. The store must be closed afterwards.
func forgetCounts(s *Store) error {
	s.write.Lock()
	defer s.write.Unlock()
	txn := s.db.Begin()
	defer txn.Close()
	s.mu.Lock()
	for _, e := range s.byID { // or Close would save the time of use, and with it the count that it has in memory
		e.touched = time.Time{}
	}
	s.mu.Unlock()
	var damage error
	err := txn.Scan(nil, nil, func(key, value []byte) bool {
		key = slices.Clone(key)
		switch key[0] {
		case keptPrefix:
			txn.Delete(key)
		case memberPrefix:
			txn.Set(key, nil)
		case refsPrefix:
			txn.Set(key, slices.Clone(value[:8]))
		case entryPrefix:
			var r record
			readErr := json.Unmarshal(value, &r)
			r.Counted = 0
			value, err := json.Marshal(r)
			damage = errors.Join(damage, readErr, err)
			txn.Set(key, value)
		}
		return true
	})
	return errors.Join(err, damage, txn.Commit())
}

// pauseBackground ends the store's goroutines, so that a test can take the recount's steps itself.
func pauseBackground(s *Store) {
	s.stop()
	s.done.Wait()
}

func TestSmallFilesAreCountedExactlyAtOnce(t *testing.T) {
	s := open(t, t.TempDir(), roomy)
	pauseBackground(s)
	first, second, third := span{0, 10}, span{5, 15}, span{8, 20}
	for i, step := range []struct {
		do   func() error
		kept []span
	}{
		{func() error { return errors.Join(first.add(s, Pinned), second.add(s, Copy), third.add(s, Cache)) }, []span{first, second}},
		{func() error { return s.Keep(third.root(), Copy) }, []span{first, second, third}},
		{func() error { return s.Release(first.root(), Pinned) }, []span{second, third}},
		{func() error { return first.add(s, Copy) }, []span{first, second, third}},
	} {
		testkit.Check(t, errors.Join(step.do(), audit(s)))
		if kept, want := s.Usage().Kept, chargeOf(step.kept...); kept != want {
			t.Errorf("step %d: %d bytes are kept, want %d", i, kept, want)
		}
	}
}

func TestAPutOrACopyOfAnySizeNeedsNoRecount(t *testing.T) {
	s := open(t, t.TempDir(), roomy)
	pauseBackground(s)
	put, copied := span{0, 900}, span{100, 1000}
	testkit.Check(t, errors.Join(put.add(s, Pinned), copied.add(s, Copy), span{1000, 1100}.add(s, Cache)))
	if kept, want := s.Usage().Kept, chargeOf(put, copied); kept != want || len(s.kept.miscounted) > 0 {
		t.Errorf("%d bytes are kept, want %d; %d entries are miscounted", kept, want, len(s.kept.miscounted))
	}
}

func TestLargeFilesAndAStoreOfRelease1AreRecountedUnasked(t *testing.T) {
	s := open(t, t.TempDir(), roomy)
	first, second, third := span{0, 900}, span{10, 910}, span{20, 1150}
	testkit.Check(t, errors.Join(first.add(s, Pinned), second.add(s, Pinned), third.add(s, Cache), s.Keep(third.root(), Copy)))
	awaitKept(t, s, first, second, third)
	testkit.Check(t, s.Release(third.root(), Copy))
	awaitKept(t, s, first, second)

	testkit.Check(t, errors.Join(forgetCounts(s), s.Close()))
	s = open(t, s.dir, roomy)
	awaitKept(t, s, first, second)

	w, err := span{1000, 1200}.begin(s, Copy) // a copy that is given up, and stays to be resumed
	testkit.Check(t, err)
	testkit.Check(t, w.Close())
	awaitKept(t, s, first, second)
}

// keptModel is a store, and what it should keep.
type keptModel struct {
	t     *testing.T
	store *Store
	files map[span]*record // only Pinned and Copy are used
	pass  recountPass
	// writer has been left open, if it is not nil.
	writer *Writer
}

func (m *keptModel) want() int64 {
	var kept []span
	for f, r := range m.files {
		if r.kind() != Cache {
			kept = append(kept, f)
		}
	}
	return chargeOf(kept...)
}

func (m *keptModel) drawFile(rt *rapid.T) span {
	if len(m.files) == 0 {
		rt.Skip("no files")
	}
	inOrder := slices.SortedFunc(maps.Keys(m.files), func(a, b span) int { return slices.Compare([]int{a.from, a.to}, []int{b.from, b.to}) })
	return rapid.SampledFrom(inOrder).Draw(rt, "file")
}

// step takes one step of the recount, and reports whether there was one.
func (m *keptModel) step() bool {
	if len(m.pass.entries) == 0 {
		m.pass = m.store.beginRecount()
	}
	if len(m.pass.entries) == 0 {
		return false
	}
	testkit.Check(m.t, m.store.recountBatch(&m.pass))
	return true
}

// restart ends no writer and no recount, so the disk is as a kill after the last commit would leave it.
func (m *keptModel) restart(meanwhile func(dir string) error) {
	testkit.Check(m.t, errors.Join(m.store.Close(), meanwhile(m.store.dir)))
	m.store, m.pass, m.writer = open(m.t, m.store.dir, roomy), recountPass{}, nil
	pauseBackground(m.store)
	m.store.mu.Lock()
	defer m.store.mu.Unlock()
	for _, e := range m.store.byID { // the background may have begun a pass
		m.store.kept.check(e)
	}
}

// salvage loses the counts and the total, as --recover might, after which cache is pinned.
func (m *keptModel) salvage() {
	txn := m.store.db.Begin()
	err := txn.Scan([]byte{refsPrefix}, nil, func(key, _ []byte) bool {
		txn.Delete(slices.Clone(key))
		return true
	})
	txn.Delete([]byte{keptPrefix})
	txn.Set(kv.SalvagedKey, nil)
	testkit.Check(m.t, errors.Join(err, txn.Commit()))
	txn.Close()
	m.restart(func(string) error { return nil })
	testkit.Check(m.t, m.store.DiscardSetAside())
	for _, r := range m.files {
		r.Pinned = r.Pinned || !r.Copy
	}
}

func TestKeptBytesAreAnUpperBoundAlwaysAndExactAtRest(t *testing.T) {
	t.Parallel()
	testkit.Property(t, testkit.Size(8, 200), func(rt *rapid.T) {
		m := &keptModel{t: t, store: open(t, t.TempDir(), roomy), files: map[span]*record{}}
		defer func() { m.store.Close() }()
		pauseBackground(m.store)
		must := func(err error) {
			if err != nil {
				rt.Fatal(err)
			}
		}
		anyKind, reason := rapid.SampledFrom([]Kind{Pinned, Copy, Cache}), rapid.SampledFrom([]Kind{Pinned, Copy})
		drawSpan := func(rt *rapid.T) span {
			from := 100 * rapid.IntRange(0, 3).Draw(rt, "from")
			return span{from, from + rapid.SampledFrom([]int{3, 120, batchBlocks + 50, 2*batchBlocks + 1}).Draw(rt, "blocks")}
		}
		mark := func(rt *rapid.T, held bool, do func(cid.Cid, Kind) error) {
			f, kind := m.drawFile(rt), reason.Draw(rt, "kind")
			must(do(f.root(), kind))
			m.files[f].mark(kind, held)
		}
		closeWriter := func() {
			if m.writer != nil {
				must(m.writer.Close())
				m.writer = nil
			}
		}
		settle := func(rt *rapid.T) {
			closeWriter()
			for m.step() {
				continue
			}
			// Usage takes the lesser of two bounds, which could hide a count that is too high.
			if kept, counted := m.store.Usage().Kept, m.store.kept.counted; kept != m.want() || counted != kept {
				rt.Fatalf("at rest %d bytes are kept and %d counted, want %d", kept, counted, m.want())
			}
		}
		rt.Repeat(map[string]func(*rapid.T){
			"add": func(rt *rapid.T) {
				f, kind := drawSpan(rt), anyKind.Draw(rt, "kind")
				must(f.add(m.store, kind))
				if m.files[f] == nil {
					m.files[f] = new(record)
				}
				m.files[f].mark(kind, true)
			},
			"begin": func(rt *rapid.T) {
				closeWriter()
				var err error
				m.writer, err = drawSpan(rt).begin(m.store, anyKind.Draw(rt, "kind"))
				must(err)
			},
			"keep":    func(rt *rapid.T) { mark(rt, true, m.store.Keep) },
			"release": func(rt *rapid.T) { mark(rt, false, m.store.Release) },
			"evict": func(rt *rapid.T) {
				f := m.drawFile(rt)
				must(m.store.Evict(f.root()))
				if _, held := m.store.File(f.root()); !held && m.files[f].kind() == Cache {
					delete(m.files, f)
				}
			},
			"step":   func(*rapid.T) { m.step() },
			"settle": settle,
			"accident": func(rt *rapid.T) {
				switch rapid.SampledFrom([]string{"kill", "lost index", "release 1", "salvage"}).Draw(rt, "accident") {
				case "kill":
					m.restart(func(string) error { return nil })
				case "lost index":
					m.restart(func(dir string) error { return os.Remove(filepath.Join(dir, "MANIFEST")) })
				case "release 1":
					must(forgetCounts(m.store))
					m.restart(func(string) error { return nil })
				case "salvage":
					m.salvage()
				}
			},
			"": func(rt *rapid.T) {
				must(auditKept(m.store))
				if u := m.store.Usage(); u.Kept < m.want() || u.Kept > u.Used {
					rt.Fatalf("%+v, and %d bytes cannot be evicted", u, m.want())
				}
			},
		})
		settle(rt)
		must(audit(m.store))
	})
}
