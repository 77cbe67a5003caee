//go:build linux

package e2e

import (
	"cmp"
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// BenchmarkSearchFlood has each of 30 peers search for one word five times a
// second, with the schemes off and then with the default settings. It fails if
// the busiest peer's load does not fall threefold, if a result differs, or if
// replicas stay afterwards.
//
//	go test ./internal/e2e -run '^$' -bench SearchFlood
func BenchmarkSearchFlood(b *testing.B) {
	const gap, warmUp, window = 200 * time.Millisecond, 20 * time.Second, 15 * time.Second
	peers := network(b, 30, "--index-schemes", "none").Peers
	files := map[string]string{}
	for i := range 80 {
		files[fmt.Sprintf("holiday %d.jpg", i)] = fmt.Sprint(i)
	}
	put(b, peers[0], testkit.Folder(b, files), "--name", "photos")
	awaitSearchable(b, peers[0])
	search := func(p *cluster.Peer) (control.SearchResult, error) {
		return p.Client.Search(b.Context(), "holiday", control.SearchOptions{Limit: 50})
	}
	want, err := search(peers[0])
	if err != nil || want.Total != len(files) {
		b.Fatalf("%d matches: %v", want.Total, err)
	}
	read := func(series string) (values []float64, sum float64) {
		for _, p := range peers {
			values = append(values, testkit.Metric(b, p.Status.HTTP, series))
			sum += values[len(values)-1]
		}
		return values, sum
	}
	// busiest returns the highest load, for each search in the whole network.
	busiest := func() float64 {
		loads, _ := read("peerd_index_queries_total")
		_, before := read(`peerd_index_queries_total{role="answered"}`)
		time.Sleep(window)
		later, _ := read("peerd_index_queries_total")
		_, after := read(`peerd_index_queries_total{role="answered"}`)
		for i := range loads {
			loads[i] = later[i] - loads[i]
		}
		return slices.Max(loads) / (after - before)
	}

	ctx, stop := context.WithCancel(b.Context())
	var flood sync.WaitGroup
	defer flood.Wait()
	defer stop()
	for _, p := range peers {
		flood.Go(func() {
			for tick := time.Tick(gap); ctx.Err() == nil; <-tick {
				if got, err := search(p); err != nil || !reflect.DeepEqual(got, want) {
					b.Errorf("%s finds %d of %d, whole: %v: %v", p.Name, len(got.Entries), got.Total, got.Whole, err)
					return
				}
			}
		})
		time.Sleep(gap / time.Duration(len(peers)))
	}
	off := busiest()
	for _, p := range peers {
		ctl(b, p, "set", "index-schemes", "all").want(0)
	}
	time.Sleep(warmUp)
	on := busiest()
	_, replicas := read("peerd_index_replicas")
	stop()
	flood.Wait()
	ended := time.Now()
	testkit.Eventually(b, func() error {
		if _, left := read("peerd_index_replicas"); left > 0 {
			time.Sleep(time.Second)
			return fmt.Errorf("%v replicas are left", left)
		}
		return nil
	})
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(off, "busiest/search-off")
	b.ReportMetric(on, "busiest/search-on")
	b.ReportMetric(off/on, "fold")
	b.ReportMetric(replicas, "replicas")
	b.ReportMetric(time.Since(ended).Seconds(), "s-to-expire")
	if off/on < 3 {
		b.Errorf("the busiest peer's load fell only from %.2f to %.2f of the searches", off, on)
	}
}

// BenchmarkSearchLongList times searches on four peers where one word has
// 100,000 entries and another 20. It fails if joining the two takes more than
// twice as long as the rare word alone.
//
//	go test ./internal/e2e -run '^$' -bench SearchLongList
func BenchmarkSearchLongList(b *testing.B) {
	const entries = 100_000
	peers := network(b, 4, "--index-schemes", "none").Peers
	files := map[string]string{}
	for i := range entries - 1 { // the folder itself is the last
		name := fmt.Sprint(i)
		if i%(entries/20) == 0 {
			name += " rare"
		}
		files[name] = ""
	}
	put(b, peers[0], testkit.Folder(b, files), "--name", "common")
	awaitSearchable(b, peers[0])
	timed := func(query string, opts control.SearchOptions, rounds, total int) time.Duration {
		var times []time.Duration
		for i := range rounds {
			began := time.Now()
			got, err := peers[i%len(peers)].Client.Search(b.Context(), query, opts)
			if times = append(times, time.Since(began)); err != nil || !got.Whole || got.Total != total || len(got.Entries) != min(total, cmp.Or(opts.Limit, total)) {
				b.Fatalf("%q gives %d of %d, whole: %v: %v", query, len(got.Entries), got.Total, got.Whole, err)
			}
		}
		return slices.Sorted(slices.Values(times))[rounds/2]
	}
	top := control.SearchOptions{Limit: 50}
	timed("rare", top, 100, 20)
	rare, join := timed("rare", top, 400, 20), timed("common rare", top, 400, 20)
	b.ReportMetric(0, "ns/op")
	for unit, d := range map[string]time.Duration{
		"ms/rare": rare, "ms/join": join, "ms/common": timed("common", top, 400, entries),
		"ms/union": timed("common rare", control.SearchOptions{Limit: 50, Any: true}, 4, entries),
		"ms/all":   timed("common", control.SearchOptions{}, 1, entries),
	} {
		b.ReportMetric(d.Seconds()*1000, unit)
	}
	if join > 2*rare {
		b.Errorf("the join takes %v, and the rare word %v", join, rare)
	}
}
