package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

const received = `peerd_transfer_bytes_total{direction="received"}`

func code(err error) control.Code {
	if failure, ok := errors.AsType[*control.Error](err); ok {
		return failure.Code
	}
	return ""
}

func TestEachPeerOnThePathAppliesItsOwnPolicy(t *testing.T) {
	t.Parallel()
	peers := line(t, 5, "dht-fallback", "false", "capacity", "64MiB")
	for i, policy := range []string{"path", "owner", "path"} {
		peers[i+1].set("policy", policy)
	}
	for seed, size := range []int{0, 1000, 3 << 20} { // the first two ride inside the hit
		f := peers[0].put(uint64(seed), size)
		got := peers[4].get(f)
		want := []control.Hop{
			{ID: peers[3].id, Decision: "kept"}, {ID: peers[2].id, Decision: "declined"},
			{ID: peers[1].id, Decision: "kept"}, {ID: peers[0].id, Decision: "served"},
		}
		if got.FoundBy != "walk" || got.Hops != 4 || got.Sources != 1 || !slices.Equal(got.Trace, want) {
			t.Errorf("%d bytes: got %+v", size, got)
		}
		if held := holders(t, peers, f); !slices.Equal(held, []int{0, 1, 3, 4}) || peers[1].kind(f) != "cache" {
			t.Errorf("%d bytes: held by %v", size, held)
		}
		if again := peers[4].get(f); again.FoundBy != "local" || again.Hops != 0 || again.Sources != 0 {
			t.Errorf("%d bytes, again: got %+v", size, again)
		}
	}
}

func TestThermalReplicasFlowToTheEmptierPeers(t *testing.T) {
	t.Parallel()
	peers := line(t, 5, "dht-fallback", "false", "capacity", "4MiB", "policy", "thermal:lambda=50")
	peers[2].put(1, 3<<20)
	for _, beside := range []*peer{peers[1], peers[3]} {
		testkit.Eventually(t, func() error {
			if !slices.ContainsFunc(beside.neighbours(), func(n control.Peer) bool { return n.Load > 0.7 }) {
				return errors.New("gossip has not told of the load")
			}
			return nil
		})
	}
	for seed := range uint64(8) {
		f := peers[0].put(10+seed, 1000)
		peers[4].get(f)
		if held := holders(t, peers, f); !slices.Equal(held, []int{0, 1, 3, 4}) {
			t.Fatalf("held by %v, want all but the full peer 2", held)
		}
	}
}

func TestTheDHTFindsWhatWalkersCannot(t *testing.T) {
	t.Parallel()
	peers := graph(t, 4, nil)
	for seed := range uint64(5) {
		if got := peers[3].get(peers[1].put(seed, 1000)); got.FoundBy != "dht" || got.Hops != 0 {
			t.Errorf("got %+v", got)
		}
	}
	peers[3].set("dht-fallback", "false")
	_, err := peers[3].GetTo(t.Context(), peers[1].put(9, 10).cid, io.Discard, control.GetOptions{Timeout: time.Second})
	if code(err) != control.NotFound || peers[3].metric(`peerd_lookups_total{result="miss"}`) != 1 {
		t.Errorf("without the fallback: %v", err)
	}
}

func TestAPathInAFolderMovesOnlyThatPart(t *testing.T) {
	t.Parallel()
	peers := line(t, 3, "policy", "path")
	src := testkit.Folder(t, map[string]string{"big": string(testkit.Bytes(1, 4<<20)), "sub/a": "a", "sub/b/c": "c"})
	put, err := peers[0].Put(t.Context(), src, control.PutOptions{Copies: 1})
	testkit.Check(t, err)
	out := filepath.Join(t.TempDir(), "out")
	_, err = peers[2].Get(t.Context(), put.CID+"/sub", out, control.GetOptions{})
	testkit.Check(t, errors.Join(err, cluster.Same(filepath.Join(src, "sub"), out)))
	settle(t, peers)
	if moved, stored := peers[2].metric(received), peers[1].status().UsedBytes+peers[2].status().UsedBytes; moved > 2000 || stored > 0 {
		t.Errorf("%v bytes moved, and %d were stored", moved, stored)
	}
	if _, err := peers[2].Get(t.Context(), put.CID+"/sub/z", out+"2", control.GetOptions{}); code(err) != control.NotFound {
		t.Errorf("a path that leads nowhere: %v", err)
	}
	pinned, err := peers[2].Pin(t.Context(), put.CID+"/sub/b", control.GetOptions{})
	if testkit.Check(t, err); pinned.CID == put.CID || pinned.Size != 1 || peers[2].kind(file{cid: pinned.CID}) != "pinned" {
		t.Errorf("pinned %+v", pinned)
	}
}

func TestAFileLargerThanTheStoreIsGotButNotPinned(t *testing.T) {
	t.Parallel()
	peers := line(t, 2)
	peers[1].set("capacity", "2MiB")
	small, large := peers[0].put(1, 1<<20), peers[0].put(2, 20<<20)
	peers[1].get(small)
	peers[1].get(large)
	if _, err := peers[1].Pin(t.Context(), large.cid, control.GetOptions{}); code(err) != control.NoSpace {
		t.Errorf("pin: %v", err)
	}
	if s := peers[1].status(); s.Files != 1 || s.UsedBytes > 1<<20+1000 || peers[1].kind(small) != "cache" {
		t.Errorf("status: %+v", s)
	}
}

func TestCacheMakesRoomAndPinsDoNot(t *testing.T) {
	t.Parallel()
	peers := line(t, 2)
	p := peers[1]
	p.set("capacity", "3MiB")
	cached, pinned := peers[0].put(1, 900<<10), peers[0].put(2, 900<<10)
	p.get(pinned)
	p.get(cached)
	_, err := p.Pin(t.Context(), pinned.cid, control.GetOptions{})
	testkit.Check(t, err)
	own := p.put(3, 2<<20)
	if p.kind(cached) != "" || p.kind(pinned) != "pinned" || p.kind(own) != "pinned" {
		t.Fatalf("kinds: %q, %q, %q", p.kind(cached), p.kind(pinned), p.kind(own))
	}
	before := p.status().UsedBytes
	if _, err := p.PutReader(t.Context(), testkit.Random(4, 64<<20), control.PutOptions{}); code(err) != control.NoSpace || p.status().UsedBytes != before {
		t.Errorf("a put that cannot fit: %v, and %d bytes used, not %d", err, p.status().UsedBytes, before)
	}
	_, err = p.Unpin(t.Context(), pinned.cid)
	testkit.Check(t, err)
	if p.put(5, 900<<10); p.kind(pinned) != "" {
		t.Error("the unpinned file stayed")
	}
}

func TestAPutWhoseInputFailsLeavesNothing(t *testing.T) {
	t.Parallel()
	p, broken := start(t), &net.OpError{Op: "read", Net: "tcp", Err: errors.New("the source has hung up")}
	if _, err := p.PutReader(t.Context(), io.MultiReader(testkit.Random(1, 30<<20), iotest.ErrReader(broken)), control.PutOptions{}); !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
	testkit.Eventually(t, func() error {
		if s := p.status(); s.UsedBytes != 0 || s.Files != 0 {
			return fmt.Errorf("status: %+v", s)
		}
		return nil
	})
}

// after returns a callback that calls f once, when a get has passed that many bytes.
func after(bytes int64, f func()) func(done, total int64) {
	return func(done, _ int64) {
		if done >= bytes && f != nil {
			f()
			f = nil
		}
	}
}

func TestAnInterruptedGetResumesAfterARestart(t *testing.T) {
	t.Parallel()
	peers := line(t, 2)
	f, p := peers[0].put(1, 40<<20), peers[1]
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	dir := t.TempDir()
	if _, err := p.Get(ctx, f.cid, filepath.Join(dir, "out"), control.GetOptions{Progress: after(30<<20, interrupt)}); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left %v", left)
	}
	p.stop()
	p.run()
	if p.get(f); p.metric(received) > 11<<20 || p.kind(f) != "cache" {
		t.Errorf("fetched %v bytes for the last 10 MiB, and holds it as %q", p.metric(received), p.kind(f))
	}
}

func TestAGetOutlivesItsHolder(t *testing.T) {
	t.Parallel()
	peers := graph(t, 3, [][2]int{{0, 2}, {1, 2}}, "dht-fallback", "false")
	f := peers[0].put(1, 8<<20)
	peers[0].set("upload-limit", "2MiB")
	var got bytes.Buffer
	result, err := peers[2].GetTo(t.Context(), f.cid, &got, control.GetOptions{Progress: after(1, func() {
		peers[0].stop()
		peers[1].put(1, 8<<20)
	})})
	if testkit.Check(t, err); !bytes.Equal(got.Bytes(), f.data) || result.Sources != 2 {
		t.Errorf("got %d bytes from %d sources", got.Len(), result.Sources)
	}
}

func TestAGetUsesEveryHolder(t *testing.T) {
	t.Parallel()
	peers := line(t, 4, "upload-limit", "8MiB", "policy", "owner")
	var f file
	for _, p := range peers[:3] {
		f = p.put(1, 32<<20)
	}
	if got := peers[3].get(f); got.Sources != 3 || got.Hops != 1 {
		t.Errorf("got %+v", got)
	}
}

func TestASlowDownloadIsNotCutOff(t *testing.T) {
	t.Parallel()
	peers := line(t, 2, "upload-limit", "16KiB")
	f := peers[0].put(1, 160<<10) // its one block takes 10 s, longer than a missing file is waited for
	began := time.Now()
	if peers[1].get(f); time.Since(began) < 9*time.Second {
		t.Errorf("the limit did not hold: it took %v", time.Since(began))
	}
}

func TestAFolderCannotGoToAWriter(t *testing.T) {
	t.Parallel()
	p := start(t)
	put, err := p.Put(t.Context(), testkit.Folder(t, map[string]string{"a": "a"}), control.PutOptions{})
	testkit.Check(t, err)
	if _, err := p.GetTo(t.Context(), put.CID, io.Discard, control.GetOptions{}); code(err) != control.Invalid || !strings.Contains(err.Error(), "folder") {
		t.Errorf("got %v", err)
	}
}

func TestAFileThatShrinksDuringItsPutIsRefused(t *testing.T) {
	t.Parallel()
	p, path := start(t), testkit.File(t, 1, 20<<20)
	_, err := p.Put(t.Context(), path, control.PutOptions{Progress: func(int64, int64) { _ = os.Truncate(path, 6<<20) }})
	if err == nil || !strings.Contains(err.Error(), "shrank") {
		t.Errorf("got %v", err)
	}
}
