//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"peerd/internal/disk"
	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
)

// memoryDisk mounts a tmpfs, where the last byte and the last inode can be taken exactly.
func memoryDisk(t *testing.T, options string) string {
	needRoot(t, "mount", "umount")
	dir := t.TempDir()
	if o := run(t, exec.Command("mount", "-t", "tmpfs", "-o", options, "tmpfs", dir)); o.code != 0 {
		testkit.Unavailable(t, "cannot mount a tmpfs: "+o.stderr)
	}
	t.Cleanup(func() { run(t, exec.Command("umount", dir)).want(0) })
	return dir
}

// takeAllBytes and takeAllInodes fill a disk with new files in a folder on it.
func takeAllBytes(t *testing.T, dir string) {
	f, err := os.CreateTemp(dir, "filler")
	testkit.Check(t, errors.Join(err, f.Close()))
	fill(t, f.Name(), 0)
}

func takeAllInodes(t *testing.T, dir string) {
	for {
		f, err := os.CreateTemp(dir, "filler")
		if errors.Is(err, syscall.ENOSPC) {
			return
		}
		testkit.Check(t, errors.Join(err, f.Close()))
	}
}

func awaitFault(t *testing.T, p *cluster.Peer, cause string) {
	t.Helper()
	testkit.Eventually(t, func() error {
		s := status(t, p)
		if (s.StoreFault == "") != (cause == "") || !strings.Contains(s.StoreFault, cause) || !strings.Contains(s.Problem, s.StoreFault) {
			return fmt.Errorf("the fault is %q and the problem %q, want %q", s.StoreFault, s.Problem, cause)
		}
		return nil
	})
}

// Another program takes all that the peer frees, and the peer restarts in the middle of it.
func TestAPeerCanAlwaysFreeSpace(t *testing.T) {
	t.Parallel()
	for cause, takeAll := range map[string]func(*testing.T, string){"free, and": takeAllBytes, "inodes": takeAllInodes} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			dir := memoryDisk(t, "size=160m,nr_inodes=400")
			p, filler := newCluster(t).New(), filepath.Join(dir, "filler")
			p.Data = filepath.Join(dir, strings.Repeat("deep", 30)) // too long for the address of a socket
			testkit.Check(t, errors.Join(os.Mkdir(filler, 0o700), p.Start(t.Context())))
			held := append(putSizes(t, p, 1, 1), putSizes(t, p, 11, 1)...)
			testkit.Check(t, errors.Join(p.Stop(), p.Start(t.Context())))
			held = append(held, putSizes(t, p, 21, 1)...)

			blocks := func() int { return len(testkit.Files(t, filepath.Join(p.Data, "store", "large"))) }
			for _, restart := range []func() error{
				func() error { return nil },
				func() error { testkit.Check(t, p.Stop()); takeAll(t, filler); return p.Start(t.Context()) },
				func() error { p.Kill(); takeAll(t, filler); return p.Start(t.Context()) },
			} {
				takeAll(t, filler)
				testkit.Check(t, restart())
				awaitFault(t, p, cause)
				ctl(t, p, "put", testkit.File(t, 99, 1<<20)).want(5, "the disk")
				takeAll(t, filler)
				before, last := blocks(), len(held)-1
				ctl(t, p, "rm", held[last].name).want(0)
				testkit.Eventually(t, func() error {
					if now := blocks(); now > before-3 || kind(t, p, held[last].cid) != "" {
						return fmt.Errorf("%d of %d files of blocks are left", now, before)
					}
					return nil
				})
				takeAll(t, filler)
				ctl(t, p, "unpin", held[last-1].name).want(0)
				held[last-1].kind = "cache"
				held = append(held[last-3:last:last], held[:last-3]...)
				checkAll(t, p, held)
				wantNoRepairs(t, p)
			}

			testkit.Check(t, os.RemoveAll(filler))
			awaitFault(t, p, "")
			held = append(held, putSizes(t, p, 31, 1)...)
			testkit.Eventually(t, func() error { // the index is on disk again
				if len(disk.Named(filepath.Join(p.Data, "store"), ".mem")) == 0 {
					return errors.New("the index takes no writes")
				}
				return nil
			})
			wantNoRepairs(t, p)
			testkit.Check(t, errors.Join(p.Stop(), p.Start(t.Context())))
			checkAll(t, p, held)
			if v, err := p.Client.Verify(t.Context(), nil); err != nil || v.Files != len(held) || v.Damaged+v.SetAsideBytes > 0 {
				t.Errorf("%+v, %v", v, err)
			}
		})
	}
}

func wantNoRepairs(t *testing.T, p *cluster.Peer) {
	t.Helper()
	if o := ctl(t, p, "verify").want(0); strings.Contains(o.stderr, "damaged") {
		t.Fatalf("verify said %q", o.stderr)
	}
}

// In its first run a store has written no table, so all of its index is in logs that cannot be read without room.
func TestRestartsOnAFullDiskAreNoDamage(t *testing.T) {
	t.Parallel()
	for cause, takeAll := range map[string]func(*testing.T, string){"free, and": takeAllBytes, "inodes": takeAllInodes} {
		dir := memoryDisk(t, "size=100m,nr_inodes=400")
		p, filler := newCluster(t).New(), filepath.Join(dir, "filler")
		p.Data = filepath.Join(dir, "data")
		testkit.Check(t, errors.Join(os.Mkdir(filler, 0o700), p.Start(t.Context())))
		held := putSizes(t, p, 1, 1)
		for range 2 {
			takeAll(t, filler)
			testkit.Check(t, p.Stop())
			takeAll(t, filler)
			testkit.Check(t, p.Start(t.Context()))
			awaitFault(t, p, cause)
			wantNoRepairs(t, p)
		}
		testkit.Check(t, errors.Join(p.Stop(), os.RemoveAll(filler), p.Start(t.Context())))
		wantNoRepairs(t, p)
		checkAll(t, p, held)
	}
}
