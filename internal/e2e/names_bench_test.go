//go:build linux

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

func awaitLong(b *testing.B, check func() error) {
	b.Helper()
	ctx, cancel := context.WithTimeout(b.Context(), 10*time.Minute)
	defer cancel()
	testkit.Check(b, cluster.Await(ctx, check))
}

func awaitEven(b *testing.B, c *cluster.Cluster) {
	b.Helper()
	awaitLong(b, func() error {
		if err := catalogued(b, c.Peers[0]); err != nil {
			return err
		}
		_, err := evenRing(b, c.Peers)
		return err
	})
}

func middle(durations []time.Duration) time.Duration {
	slices.Sort(durations)
	return durations[len(durations)/2]
}

// BenchmarkNamesSpread puts Go's source tree on 16 peers. It reports the seconds
// that the put takes, and from its end those until the tree is catalogued and
// until no peer owns more than 1.5 times the mean.
//
//	go test ./internal/e2e -run '^$' -bench NamesSpread -benchtime 1x
func BenchmarkNamesSpread(b *testing.B) {
	for b.Loop() {
		c, source := network(b, 16), goSource(b)
		began := time.Now()
		ctl(b, c.Peers[0], "put", source).want(0)
		b.ReportMetric(time.Since(began).Seconds(), "put-s")
		began = time.Now()
		awaitLong(b, func() error { return catalogued(b, c.Peers[0]) })
		b.ReportMetric(time.Since(began).Seconds(), "catalogued-s")
		awaitEven(b, c)
		b.ReportMetric(time.Since(began).Seconds(), "even-s")
		_, ratio, err := ringOf(b, c.Peers)
		b.ReportMetric(ratio, "max/mean")
		testkit.Check(b, cmp.Or(err, c.Stop()))
	}
}

// BenchmarkNamesList lists folders of ten files on 8 peers, with 10,000 files
// and again with 100,000. It fails if that takes twice as long.
//
//	go test ./internal/e2e -run '^$' -bench NamesList -benchtime 1x
func BenchmarkNamesList(b *testing.B) {
	folder := numbered(b, 10_000)
	for b.Loop() {
		c := network(b, 8)
		list := func() time.Duration {
			awaitEven(b, c)
			var took []time.Duration
			for i := range 400 {
				began := time.Now()
				names, err := namesOn(b, c.Peers[i%8], control.ListOptions{Prefix: fmt.Sprintf("t0/d%04d/", i*37%1000)})
				if took = append(took, time.Since(began)); err != nil || len(names) != 10 {
					b.Fatalf("listed %q: %v", names, err)
				}
			}
			return middle(took)
		}
		put(b, c.Peers[0], folder, "--name", "t0")
		began := time.Now()
		awaitLong(b, func() error { return catalogued(b, c.Peers[0]) })
		b.ReportMetric(time.Since(began).Seconds(), "catalogue-10k-s")
		few := list()
		for i := 1; i < 10; i++ {
			put(b, c.Peers[0], folder, "--name", fmt.Sprint("t", i))
		}
		many := list()
		b.ReportMetric(few.Seconds()*1000, "ls-10k-ms")
		b.ReportMetric(many.Seconds()*1000, "ls-100k-ms")
		if testkit.Check(b, c.Stop()); many > 2*few {
			b.Errorf("a listing takes %v with 10,000 files, and %v with 100,000", few, many)
		}
	}
}

// BenchmarkNamesPut alternates puts of 64 MiB with and without a name, on 4
// peers. It fails if the name adds a quarter.
//
//	go test ./internal/e2e -run '^$' -bench NamesPut -benchtime 9x
func BenchmarkNamesPut(b *testing.B) {
	c, took := network(b, 4), map[string][]time.Duration{}
	for seed := uint64(0); b.Loop(); {
		for _, name := range []string{"", "named"} {
			seed++
			began := time.Now()
			_, err := c.Peers[0].Client.PutReader(b.Context(), testkit.Random(seed, 64<<20), control.PutOptions{Name: name})
			took[name] = append(took[name], time.Since(began))
			testkit.Check(b, err)
		}
	}
	ratio := middle(took["named"]).Seconds() / middle(took[""]).Seconds()
	if b.ReportMetric(ratio, "named/nameless"); ratio > 1.25 {
		b.Errorf("a name makes a put %.2f times as slow", ratio)
	}
}

// BenchmarkNamesSmallPut reports the median time of a named put of 1 KiB on four
// peers, most of which goes to syncs and round trips.
//
//	go test ./internal/e2e -run '^$' -bench NamesSmallPut -benchtime 300x
func BenchmarkNamesSmallPut(b *testing.B) {
	c := network(b, 4)
	awaitEven(b, c)
	var took []time.Duration
	for b.Loop() {
		name := fmt.Sprintf("small/%d", len(took))
		began := time.Now()
		_, err := c.Peers[0].Client.PutReader(b.Context(), testkit.Random(uint64(len(took)), 1<<10), control.PutOptions{Name: name})
		took = append(took, time.Since(began))
		testkit.Check(b, err)
	}
	b.ReportMetric(middle(took).Seconds()*1000, "median-ms")
}
