package store

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/lab/testkit"
)

const manyEntries = 100_000

// withManyCopies returns the folder of a store that has the rows of manyEntries copies of
// some blocks of 1 MiB each. The blocks' files are left out, since a start reads none.
func withManyCopies(b *testing.B, blocksEach int, opts Options) string {
	dir := b.TempDir()
	s, err := Open(dir, opts)
	testkit.Check(b, err)
	for first := 0; first < manyEntries; first += 500 {
		testkit.Check(b, s.awaitDisk())
		s.write.Lock()
		c := s.begin()
		for number := first; number < first+500; number++ {
			addCopyRows(c, number, blocksEach)
		}
		testkit.Check(b, c.commit())
		c.close()
		s.write.Unlock()
	}
	testkit.Check(b, s.maintain(b.Context(), backlog{1, math.MaxInt64}))
	testkit.Check(b, s.Close())
	return dir
}

func addCopyRows(c *change, number, blocks int) {
	s := c.store
	s.mu.Lock()
	e := s.newEntry(staging, cid.Undef)
	e.durable++
	s.mu.Unlock()
	r := e.record
	r.State, r.Root, r.Copy = whole, rootFor(number), true
	for i := range blocks {
		hash := rootFor(number, i).Hash()
		counts := c.addMember(e, hash, refs{size: 1 << 20})
		c.charge(counts, +1)
		c.insert(refsKey(hash), counts.encode())
		c.point(hash, pointer{serial: s.large.newSerial(), size: counts.size})
		r.Charged += counts.charge()
	}
	r.Size, r.DAGSize = r.Charged, r.Charged
	c.save(e, r)
}

// BenchmarkManyCopies measures what grows with the number of entries. Run it with -benchtime 3x.
func BenchmarkManyCopies(b *testing.B) {
	opts := Options{Capacity: 100 << 40}
	for _, blocksEach := range []int{1, 16} {
		b.Run(fmt.Sprint(blocksEach, " blocks each"), func(b *testing.B) {
			dir := withManyCopies(b, blocksEach, opts)
			b.Run("open", func(b *testing.B) {
				for b.Loop() {
					s, err := Open(dir, opts)
					testkit.Check(b, err)
					b.StopTimer()
					testkit.Check(b, s.Close())
					b.StartTimer()
				}
			})
			s, err := Open(dir, opts)
			testkit.Check(b, err)
			defer s.Close()
			b.Run("the periodic check", func(b *testing.B) {
				for b.Loop() {
					testkit.Check(b, s.db.Check(false))
				}
			})
			b.Run("look for a victim", func(b *testing.B) {
				for b.Loop() {
					s.mu.Lock()
					s.victim(false)
					s.mu.Unlock()
				}
			})
			b.Run("what a peer polls", func(b *testing.B) {
				for b.Loop() {
					testkit.Check(b, s.Fault())
					s.Usage()
					s.Load()
					s.Lost()
				}
			})
			b.Run("list the roots", func(b *testing.B) {
				for b.Loop() {
					s.Roots()
				}
			})
		})
	}
}

// BenchmarkAPutOfTinyBlocks is where rows, and not bytes, are the cost of a put.
func BenchmarkAPutOfTinyBlocks(b *testing.B) {
	const each = 4000
	s, err := Open(b.TempDir(), Options{Capacity: 1 << 40})
	testkit.Check(b, err)
	defer s.Close()
	seed, began := 0, time.Now()
	for b.Loop() {
		w := s.Stage(0)
		for range each {
			seed++
			testkit.Check(b, w.Put(sized(seed, 100)))
		}
		testkit.Check(b, w.Commit(File{Root: rootFor(seed)}))
		testkit.Check(b, w.Close())
	}
	b.ReportMetric(float64(seed)/time.Since(began).Seconds(), "blocks/s")
}
