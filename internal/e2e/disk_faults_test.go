//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"peerd/internal/disk"
	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// sizes makes blocks of every kind: in rows, in packs, and in files of their own.
var sizes = []int{500, 200 << 10, 1<<20 + 200<<10, 3 << 20}

// awaitEmpty removes everything from a peer, and waits until the disk has its space back.
func awaitEmpty(t *testing.T, p *cluster.Peer) {
	t.Helper()
	ctl(t, p, "set", "capacity", "0").want(0)
	testkit.Eventually(t, func() error {
		files, err := p.Client.Files(t.Context())
		testkit.Check(t, err)
		for _, f := range files {
			_, _ = p.Client.Remove(t.Context(), f.CID) // it fails for what others published, or a kill left unpublished
			_, _ = p.Client.Unpin(t.Context(), f.CID)
		}
		if used, allocated := status(t, p).UsedBytes, testkit.Allocated(p.Data); used > 0 || allocated > 8<<20 {
			return fmt.Errorf("%d files use %d bytes, and %d are allocated", len(files), used, allocated)
		}
		return nil
	})
}

func TestKillsAtRandomMomentsLoseNothingAndLeakNothing(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	c, random := newCluster(t), rand.New(rand.NewPCG(1, 1))
	other := add(t, c)
	flags := []string{"--capacity", "40MiB", "--policy", "path", "--join", invite(t, other), "--listen", testkit.ReservedAddr(t)}
	victim := add(t, c, flags...)
	var remote, acknowledged []blob
	for i := range 40 {
		remote = append(remote, mustPublish(t, other, uint64(i), sizes[i%4], 1))
	}
	var seed atomic.Uint64
	seed.Store(1000)
	removing := map[string]bool{} // the peer finishes an interrupted removal after its start
	for round := range testkit.Size(10, 100) {
		awaitNeighbours(t, victim, 1)
		var work sync.WaitGroup
		work.Go(func() { // puts, and removals for their room
			for err := error(nil); err == nil; {
				var b blob
				if b, err = publish(t, victim, seed.Add(1), sizes[len(acknowledged)%2+int(seed.Load())%3], 1); err == nil {
					acknowledged = append(acknowledged, b)
				}
				if len(acknowledged) > 6 {
					b, acknowledged = acknowledged[0], acknowledged[1:]
					removing[b.cid] = true
					_, err = victim.Client.Remove(t.Context(), b.cid)
				}
			}
		})
		work.Go(func() { // gets, which evict
			for i := round * 7; remote[i%len(remote)].fetch(t, victim) == nil; {
				i++
			}
		})
		copied := make(chan blob, 1)
		go func() {
			b, _ := publish(t, other, seed.Add(1), sizes[round%4], 2) // rm shows below whether it failed
			copied <- b
		}()
		if round%10 == 9 {
			awaitCompaction(t, victim)
			time.Sleep(time.Duration(random.IntN(20)) * time.Millisecond)
		} else {
			time.Sleep(time.Duration(random.IntN(500)) * time.Millisecond)
		}
		victim.Kill()
		work.Wait()
		testkit.Check(t, victim.Start(t.Context(), flags...))

		v, err := victim.Client.Verify(t.Context(), nil)
		if testkit.Check(t, err); v.Damaged > 0 {
			t.Fatalf("round %d: %+v", round, v)
		}
		for _, b := range acknowledged {
			if testkit.Check(t, b.fetch(t, victim)); kind(t, victim, b.cid) != "pinned" {
				t.Fatalf("round %d: an acknowledged put is gone", round)
			}
		}
		ctl(t, other, "rm", (<-copied).cid).want(0)
		files, err := victim.Client.Files(t.Context())
		testkit.Check(t, err)
		for _, f := range files { // a put may be whole though its answer was lost
			if f.Kind != "pinned" || slices.ContainsFunc(acknowledged, func(b blob) bool { return b.cid == f.CID }) {
				continue
			}
			unpin := ctl(t, victim, "unpin", f.CID)
			if justRemoved := removing[f.CID] && kind(t, victim, f.CID) == ""; !justRemoved {
				unpin.want(0)
			}
		}
	}
	if awaitEmpty(t, victim); len(acknowledged) == 0 || strings.Contains(victim.Logged(), "level=ERROR") {
		t.Errorf("%d puts were acknowledged; the log:\n%s", len(acknowledged), victim.Logged())
	}
}

// awaitCompaction returns when the store writes a table, which is how reclaiming begins.
func awaitCompaction(t *testing.T, p *cluster.Peer) {
	tables := func() []string { return disk.Named(filepath.Join(p.Data, "store"), ".sst") }
	for before, began := tables(), time.Now(); slices.Equal(tables(), before); time.Sleep(time.Millisecond) {
		if time.Since(began) > testkit.Patience {
			t.Fatal("the store never reclaimed its space")
		}
	}
}

func TestTheQuotaHoldsOnDiskWhileTenTimesAsMuchFlowsThrough(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	capacity := int64(testkit.Size(32, 256)) << 20
	// Replicas reach the peer in the middle, since the other two are not neighbours.
	c := newCluster(t)
	middle := add(t, c, "--capacity", fmt.Sprint(capacity), "--policy", "path", "--degree", "0")
	ends := []string{"--join", invite(t, middle), "--neighbour", middle.Status.Addrs[0], "--forward", "random"}
	from, to := add(t, c, ends...), add(t, c, append(ends, "--capacity", "0")...)
	awaitNeighbours(t, middle, 2)

	var flowed, peak atomic.Int64
	var work sync.WaitGroup
	for worker := range 4 {
		work.Go(func() {
			for i := 0; flowed.Load() < 10*capacity && !t.Failed(); i++ {
				seed, size, publisher := uint64(worker<<32+i), sizes[1+worker/2*2], middle
				if worker%2 == 1 {
					publisher = from
				}
				b, err := publish(t, publisher, seed, size, 1)
				if err == nil && publisher == from {
					if err = b.fetch(t, to); err == nil {
						_, err = middle.Client.GetTo(t.Context(), b.cid, io.Discard, control.GetOptions{})
					}
				}
				if err == nil {
					_, err = publisher.Client.Unpin(t.Context(), b.cid)
				}
				if flowed.Add(int64(size)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for ; flowed.Load() < 10*capacity && !t.Failed(); time.Sleep(50 * time.Millisecond) {
		peak.Store(max(peak.Load(), testkit.Allocated(middle.Data)))
	}
	work.Wait()
	t.Logf("at most %d MiB were allocated for a capacity of %d MiB", peak.Load()>>20, capacity>>20)
	if replicas := testkit.Metric(t, middle.Status.HTTP, `peerd_replicas_total{result="stored"}`); peak.Load() > capacity*11/10+128<<20 || replicas == 0 {
		t.Errorf("%d bytes were allocated, with %v replicas", peak.Load(), replicas)
	}
	awaitEmpty(t, middle)
}

// smallDisk mounts an ext4 file system of its own.
func smallDisk(t *testing.T, size int64) string {
	needRoot(t, "mkfs.ext4", "mount", "umount")
	image, dir := filepath.Join(t.TempDir(), "image"), t.TempDir()
	testkit.Check(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, size)))
	run(t, exec.Command("mkfs.ext4", "-q", "-m", "0", "-b", "4096", image)).want(0)
	if o := run(t, exec.Command("mount", "-o", "loop", image, dir)); o.code != 0 {
		testkit.Unavailable(t, "cannot mount an image: "+o.stderr)
	}
	// Another test's mount namespace may have taken a copy of a mount that lies on this one.
	t.Cleanup(func() { run(t, exec.Command("umount", "--lazy", dir)).want(0) })
	return dir
}

// fill takes up a disk but for some bytes.
func fill(t *testing.T, path string, leave int64) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	testkit.Check(t, err)
	defer f.Close()
	for size, step := int64(0), int64(1<<20); step >= 4096; {
		free, _, err := disk.Free(filepath.Dir(path))
		if testkit.Check(t, err); free-step < leave || syscall.Fallocate(int(f.Fd()), 0, size, step) != nil {
			step /= 2
		} else {
			size += step
		}
	}
}

func TestOnAFullDiskAPeerRefusesWritesServesOnAndRecovers(t *testing.T) {
	t.Parallel()
	dir, c := smallDisk(t, 200<<20), newCluster(t)
	full := c.New()
	full.Data = filepath.Join(dir, "data")
	testkit.Check(t, full.Start(t.Context(), "--policy", "path", "--degree", "0"))
	ends := []string{"--join", invite(t, full), "--neighbour", full.Status.Addrs[0], "--capacity", "0", "--forward", "random"}
	from, to := add(t, c, append(ends, "--capacity", "1GiB")...), add(t, c, ends...)
	awaitNeighbours(t, full, 2)
	held, passing, input := mustPublish(t, full, 1, 5<<20, 1), mustPublish(t, from, 2, 5<<20, 1), testkit.File(t, 3, 5<<20)

	ctl(t, full, "put", testkit.File(t, 4, 160<<20)).want(5, "the disk")
	for _, leave := range []int64{30 << 20, 0} {
		testkit.Eventually(t, func() error { // the failed put's space is back
			if allocated := testkit.Allocated(full.Data); allocated > 16<<20 {
				return fmt.Errorf("%d bytes are allocated", allocated)
			}
			return nil
		})
		fill(t, filepath.Join(dir, fmt.Sprint("filler", leave)), leave)
		ctl(t, full, "put", input).want(5, "the disk")
		ctl(t, from, "put", input, "--copies", "2").want(6, "no room")
		for range 3 {
			testkit.Check(t, errors.Join(held.fetch(t, to), passing.fetch(t, to)))
		}
	}
	if received := testkit.Metric(t, full.Status.HTTP, `peerd_transfer_bytes_total{direction="received"}`); received > 0 {
		t.Errorf("it fetched %v bytes that it could not keep", received)
	}
	testkit.Check(t, passing.fetch(t, full))

	testkit.Check(t, os.Remove(filepath.Join(dir, fmt.Sprint("filler", 30<<20))))
	get(t, to, put(t, full, input), input)
	testkit.Check(t, errors.Join(full.Stop(), full.Start(t.Context()), held.fetch(t, full)))
}
