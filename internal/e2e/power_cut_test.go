//go:build linux

package e2e

import (
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// cuttableDisk is an ext4 file system whose power can be cut.
//
// Its image lies on a second file system. Freezing that one stops the loop
// device between two writes, so a copy of the image has just what had reached
// the disk at one moment, and nothing of what was still in the page cache.
type cuttableDisk struct {
	outer, image, dir string
}

func newCuttableDisk(t *testing.T) *cuttableDisk {
	const size = 256 << 20
	needRoot(t, "fsfreeze")
	d := &cuttableDisk{outer: smallDisk(t, 3*size), dir: t.TempDir()}
	d.image = filepath.Join(d.outer, "image")
	testkit.Check(t, errors.Join(os.WriteFile(d.image, nil, 0o600), os.Truncate(d.image, size)))
	run(t, exec.Command("mkfs.ext4", "-q", "-m", "0", "-b", "4096", d.image)).want(0)
	run(t, exec.Command("mount", "-o", "loop", d.image, d.dir)).want(0)
	t.Cleanup(func() { run(t, exec.Command("umount", d.dir)).want(0) })
	return d
}

// cut turns the power off, and mounts the disk as it was then. stop is called
// while it is off, and awaitStopped returns once nothing uses the disk.
func (d *cuttableDisk) cut(t *testing.T, stop, awaitStopped func()) {
	saved := filepath.Join(t.TempDir(), "image")
	defer os.Remove(saved)
	run(t, exec.Command("fsfreeze", "--freeze", d.outer)).want(0)
	stop()
	copyErr := exec.Command("cp", "--sparse=always", d.image, saved).Run()
	run(t, exec.Command("fsfreeze", "--unfreeze", d.outer)).want(0)
	testkit.Check(t, copyErr)
	awaitStopped()
	run(t, exec.Command("umount", d.dir)).want(0)
	testkit.Check(t, os.Remove(d.image))
	testkit.CopyTree(t, saved, d.image)
	run(t, exec.Command("mount", "-o", "loop", d.image, d.dir)).want(0)
}

// acknowledged is what a peer has promised.
type acknowledged struct {
	mu      sync.Mutex
	pinned  []holding
	removed []holding
	seed    uint64
	puts    int
}

// work puts files, and removes old ones for their room, until the peer is gone.
func (a *acknowledged) work(t *testing.T, p *cluster.Peer) {
	for {
		a.mu.Lock()
		a.seed++
		seed := a.seed
		var old []holding
		if len(a.pinned) > 12 {
			old, a.pinned = a.pinned[:1], a.pinned[1:]
		}
		a.mu.Unlock()
		for _, h := range old {
			if _, err := p.Client.Remove(t.Context(), h.name); err != nil {
				return
			}
		}
		h, err := putNamed(t, p, seed, sizes[seed%4], 1)
		a.mu.Lock()
		a.removed = append(a.removed, old...)
		if err == nil {
			a.pinned, a.puts = append(a.pinned, h), a.puts+1
		}
		a.mu.Unlock()
		if err != nil {
			return
		}
	}
}

func TestAPowerCutLosesNoAcknowledgedPut(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	d, random := newCuttableDisk(t), rand.New(rand.NewPCG(1, 1))
	p := newCluster(t).New()
	p.Data = filepath.Join(d.dir, "data")
	testkit.Check(t, p.Start(t.Context()))
	a := acknowledged{pinned: putSizes(t, p, 1<<40, 1)}
	cuts := testkit.Size(4, 200)
	for cut := range cuts {
		var work sync.WaitGroup
		for range 2 {
			work.Go(func() { a.work(t, p) })
		}
		if cut%20 == 19 {
			awaitCompaction(t, p)
		}
		time.Sleep(time.Duration(random.IntN(300)) * time.Millisecond)
		// A process that waits for the frozen disk dies only after the thaw, but answers nobody from here on.
		d.cut(t, func() { testkit.Check(t, p.Signal(syscall.SIGKILL)) }, func() {
			p.Kill()
			work.Wait()
		})

		testkit.Check(t, p.Start(t.Context()))
		checkAll(t, p, a.pinned)
		v, err := p.Client.Verify(t.Context(), nil)
		if err != nil || v.Damaged+v.SetAsideBytes > 0 {
			t.Fatalf("cut %d: %+v, %v\n%s", cut, v, err, p.Logged())
		}
		files, err := p.Client.Files(t.Context())
		testkit.Check(t, err)
		for _, f := range files {
			isIt := func(h holding) bool { return h.cid == f.CID }
			if slices.ContainsFunc(a.removed, isIt) {
				t.Fatalf("cut %d: %s is back after its removal", cut, f.Name)
			}
			if !slices.ContainsFunc(a.pinned, isIt) { // its put or removal was under way, so it is whole or absent
				_, err := p.Client.GetTo(t.Context(), f.CID, io.Discard, control.GetOptions{})
				if err != nil && kind(t, p, f.CID) != "" { // the peer may have just finished the removal
					t.Fatal(err)
				}
				_, _ = p.Client.Remove(t.Context(), f.CID) // it fails if the cut came after its withdrawal
				_, _ = p.Client.Unpin(t.Context(), f.CID)
			}
		}
	}
	t.Logf("%d cuts, %d acknowledged puts, %d indexes rebuilt", cuts, a.puts, strings.Count(p.Logged(), "rebuilding the store's index"))
	if a.puts == 0 || strings.Contains(p.Logged(), "level=ERROR") {
		t.Errorf("%d puts were acknowledged; the log:\n%s", a.puts, p.Logged())
	}
}
