//go:build linux

package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/internal/names"
	"peerd/node/control"
)

// putAndRemove puts small files under names of their own, with three copies, and removes each.
func putAndRemove(t testing.TB, p *cluster.Peer, folder string, files int) {
	group, ctx := errgroup.WithContext(t.Context())
	group.SetLimit(32)
	for i := range files {
		group.Go(func() error {
			name := fmt.Sprintf("%s/%d", folder, i)
			if _, err := p.Client.PutReader(ctx, strings.NewReader(name), control.PutOptions{Name: name, Copies: 3}); err != nil {
				return err
			}
			_, err := p.Client.Remove(ctx, name)
			return err
		})
	}
	testkit.Check(t, group.Wait())
}

// forgotten fails while a peer keeps more tombstones than it takes for another inventory.
func forgotten(t testing.TB, peers []*cluster.Peer) error {
	for _, p := range peers {
		if ring := status(t, p).Ring; ring.Kept >= names.DefaultInventoryAfter/2+2 { // a removal counts twice, and a few names stay
			return fmt.Errorf("%s keeps %d records", p.Name, ring.Kept)
		}
	}
	return nil
}

func TestTombstonesStayWhileAPeerOfRelease1NeedsThemAndGoAfterItsUpgrade(t *testing.T) {
	t.Parallel()
	const step = 100 * time.Millisecond
	c, flags := network(t, 2, "--ring-step", step.String()), []string{"--ring-step", step.String()}
	c.Binaries = testkit.Release1(t)
	publisher, old := c.Peers[0], add(t, c, "--join", invite(t, c.Peers[0]))
	testkit.Eventually(t, func() error {
		_, _, err := ringOf(t, c.Peers)
		return err
	})
	kept := testkit.File(t, 1, 1000)
	put(t, publisher, kept, "--name", "kept")
	putAndRemove(t, publisher, "logs", names.DefaultInventoryAfter+10)
	time.Sleep(20 * step) // nothing announces that an inventory is held up, and one takes 5 steps
	for _, p := range c.Peers {
		if forgotten(t, []*cluster.Peer{p}) == nil {
			t.Fatalf("%s has dropped tombstones that release 1 would bring back", p.Name)
		}
	}
	testkit.Check(t, old.Stop())
	old.Binaries = binaries
	testkit.Check(t, old.Start(t.Context(), flags...))
	testkit.Eventually(t, func() error { return forgotten(t, c.Peers) })
	same(t, "names", len(ctl(t, old, "ls", "-r", "--json").objects("name")), 1)
	get(t, old, "kept", kept)
}

func TestAHolderThatReturnsAfterARemovalIsForgottenDeletesThosePartsAndNoOthers(t *testing.T) {
	t.Parallel()
	const size = 2 * mib
	flags := []string{"--ring-step", "100ms"}
	c := pool(t, []int{64, 64, 64, 64}, flags...)
	publisher, absent := c.Peers[0], c.Peers[3]
	putRandom(t, publisher, 1, size, "--no-pin", "--copies", "4").want(0)
	putRandom(t, publisher, 2, size, "--no-pin", "--copies", "4").want(0)
	awaitCopiesOfEveryPart(t, publisher, "file2", 4)
	testkit.Check(t, absent.Stop())
	ctl(t, publisher, "rm", "file2").want(0)
	// The second round has an inventory signed after the first has been acted on.
	for _, folder := range []string{"first", "second"} {
		putAndRemove(t, publisher, folder, names.DefaultInventoryAfter/2+5)
		testkit.Eventually(t, func() error { return forgotten(t, c.Peers[:3]) })
	}
	testkit.Check(t, publisher.Stop())
	testkit.Check(t, absent.Start(t.Context(), append(flags, "--capacity", "64MiB")...))
	testkit.Eventually(t, func() error {
		if kept := status(t, absent).KeptBytes; kept < size || kept >= 2*size {
			return fmt.Errorf("it keeps %d bytes", kept)
		}
		return nil
	})
	getRandom(t, absent, "file1", 1, size)
	ctl(t, absent, "get", "file2", "-o", "-").want(3)
}

// footprint is what a peer takes of its machine, in MiB.
type footprint struct{ disk, heap, resident float64 }

func footprintOf(t testing.TB, p *cluster.Peer) footprint {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", filepath.Join(p.Data, "control.sock"))
	}
	client := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	for range 2 { // pools are emptied by the second collection
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://peerd/debug/pprof/heap?gc=1", nil)
		testkit.Check(t, err)
		response, err := client.Do(request)
		testkit.Check(t, err)
		_, err = io.Copy(io.Discard, response.Body)
		testkit.Check(t, err)
		testkit.Check(t, response.Body.Close())
	}
	resident, err := cluster.AnonymousMemory(p.PID())
	testkit.Check(t, err)
	heap := testkit.Metric(t, p.Status.HTTP, "go_memstats_heap_alloc_bytes")
	return footprint{float64(testkit.Allocated(p.Data)) / mib, heap / mib, float64(resident) / mib}
}

// BenchmarkRemovals puts and removes as many files as -benchtime says, such as 100000x,
// on one of three peers. It reports what each takes before, at the end, and at rest.
func BenchmarkRemovals(b *testing.B) {
	if b.N == 1 {
		return // the trial run that comes before any count
	}
	c := network(b, 3)
	report := func(when string) (worst footprint) {
		for _, p := range c.Peers {
			f := footprintOf(b, p)
			b.Logf("%-10s %s: disk %.1f MiB, live heap %.1f MiB, resident %.1f MiB, %d records", when, p.Name, f.disk, f.heap, f.resident, status(b, p).Ring.Kept)
			worst = footprint{max(worst.disk, f.disk), max(worst.heap, f.heap), max(worst.resident, f.resident)}
		}
		return worst
	}
	putAndRemove(b, c.Peers[0], "first", 1)
	before := report("before")
	b.ResetTimer()
	putAndRemove(b, c.Peers[0], "logs", b.N)
	b.StopTimer()
	report("at the end")
	time.Sleep(time.Minute) // an inventory comes within 10 seconds, and a compaction within 30 more
	after := report("at rest")
	b.ReportMetric(after.disk-before.disk, "MiB-more-disk")
	b.ReportMetric(after.heap-before.heap, "MiB-more-heap")
}
