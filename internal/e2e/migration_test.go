//go:build linux

package e2e

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
)

// release1Peer returns a stopped peer of today whose data folder release 1 has filled.
func release1Peer(t *testing.T) (*cluster.Peer, []holding) {
	p := newCluster(t).New()
	today := p.Binaries
	p.Binaries = testkit.Release1(t)
	testkit.Check(t, p.Start(t.Context()))
	held := putSizes(t, p, 1, 1)
	testkit.Check(t, errors.Join(p.Stop(), p.Start(t.Context())))
	held = append(held, putSizes(t, p, 11, 1)...)
	p.Kill()
	p.Binaries = today
	return p, held
}

func copyOfPeer(t *testing.T, original *cluster.Peer) *cluster.Peer {
	p := newCluster(t).New()
	testkit.CopyTree(t, original.Data, p.Data)
	return p
}

func checkWhole(t *testing.T, p *cluster.Peer, held []holding) {
	t.Helper()
	checkAll(t, p, held)
	if v, err := p.Client.Verify(t.Context(), nil); err != nil || v.Files != len(held) || v.Damaged+v.SetAsideBytes > 0 {
		t.Errorf("%+v, %v\n%s", v, err, p.Logged())
	}
}

func TestTheMigrationOfRelease1sStore(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	original, held := release1Peer(t)

	t.Run("survives kills", func(t *testing.T) {
		// The kills are spread over the time from the first sign of the migration to the end of the start.
		awaitDraft := func(p *cluster.Peer) {
			for began := time.Now(); time.Since(began) < testkit.Patience; time.Sleep(100 * time.Microsecond) {
				if drafts, _ := filepath.Glob(filepath.Join(p.Data, "store", "journal*")); len(drafts) > 0 {
					return
				}
			}
		}
		random := rand.New(rand.NewPCG(1, 1))
		for range testkit.Size(3, 100) {
			p := copyOfPeer(t, original)
			for range 2 {
				daemon := p.Daemon()
				wait := begin(t, daemon)
				awaitDraft(p)
				time.Sleep(time.Duration(random.IntN(120_000)) * time.Microsecond)
				testkit.Check(t, daemon.Process.Kill())
				wait()
			}
			testkit.Check(t, p.Start(t.Context()))
			checkWhole(t, p, held)
			testkit.Check(t, p.Stop())
		}
	})

	t.Run("needs no manifest", func(t *testing.T) {
		for _, size := range []int64{0, 16} {
			p := copyOfPeer(t, original)
			testkit.Check(t, errors.Join(os.Truncate(filepath.Join(p.Data, "store", "MANIFEST"), size), p.Start(t.Context())))
			checkWhole(t, p, held)
		}
	})

	t.Run("asks before it goes on without a table", func(t *testing.T) {
		p := copyOfPeer(t, original)
		testkit.Zeroed.Strike(t, filepath.Join(p.Data, "store", "000001.sst"), "", rand.New(rand.NewPCG(1, 1)))
		run(t, p.Daemon()).want(1, "000001.sst is damaged", "--recover")
		testkit.Check(t, p.Start(t.Context(), "--recover"))
		checkAll(t, p, held[len(sizes):])
		ctl(t, p, "verify").want(0, "set aside")
		if aside := status(t, p).SetAsideBytes; aside < 4<<20 {
			t.Errorf("only %d bytes of the lost files are set aside", aside)
		}
	})

	t.Run("waits for the blocks to be mounted, and leaves the folder to release 1 until then", func(t *testing.T) {
		p := copyOfPeer(t, original)
		large, away := filepath.Join(p.Data, "store", "large"), filepath.Join(t.TempDir(), "away")
		testkit.Check(t, errors.Join(os.Rename(large, away), os.Mkdir(large, 0o700)))
		run(t, p.Daemon()).want(1, "mount")
		testkit.Check(t, errors.Join(os.RemoveAll(large), os.Rename(away, large)))
		today := p.Binaries
		for _, p.Binaries = range []cluster.Binaries{testkit.Release1(t), today} {
			testkit.Check(t, p.Start(t.Context()))
			checkWhole(t, p, held)
			testkit.Check(t, p.Stop())
		}
		p.Binaries = testkit.Release1(t)
		if o := run(t, p.Daemon()); o.code != 1 || !strings.Contains(o.stderr, "newer peerd") {
			t.Errorf("release 1 on the migrated folder: exit %d, %s", o.code, o.stderr)
		}
	})
}
