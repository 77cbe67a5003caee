package node_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

func (p *peer) publish(seed uint64, size, copies int) (file, control.PutResult) {
	p.t.Helper()
	data := testkit.Bytes(seed, size)
	result, err := p.PutReader(p.t.Context(), bytes.NewReader(data), control.PutOptions{Copies: copies})
	testkit.Check(p.t, err)
	return file{result.CID, data}, result
}

// ofKind returns the peers that hold f in one of some ways.
func ofKind(peers []*peer, f file, kinds ...string) []*peer {
	return slices.DeleteFunc(slices.Clone(peers), func(p *peer) bool { return !slices.Contains(kinds, p.kind(f)) })
}

func awaitKind(t *testing.T, peers []*peer, f file, n int, kinds ...string) {
	t.Helper()
	testkit.Eventually(t, func() error {
		if got := len(ofKind(peers, f, kinds...)); got != n {
			return fmt.Errorf("%d peers hold it as %v, want %d", got, kinds, n)
		}
		return nil
	})
}

func except(peers []*peer, gone ...*peer) []*peer {
	return slices.DeleteFunc(slices.Clone(peers), func(p *peer) bool { return slices.Contains(gone, p) })
}

func (p *peer) awaitMetric(name string, want float64) {
	p.t.Helper()
	testkit.Eventually(p.t, func() error {
		if got := p.metric(name); got != want {
			return fmt.Errorf("%s is %v, want %v", name, got, want)
		}
		return nil
	})
}

// acquainted starts n peers that are all neighbours, so each knows of every other.
func acquainted(t *testing.T, n int, settings ...string) []*peer {
	var links [][2]int
	for i := range n {
		for j := range i {
			links = append(links, [2]int{j, i})
		}
	}
	return graph(t, n, links, append([]string{"policy", "owner"}, settings...)...)
}

func TestCopiesGoToTheLargestFreeShareAndWhereShowsThem(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 4, "capacity", "100MiB")
	peers[1].set("capacity", "10MiB")
	peers[1].put(1, 4<<20)
	peers[2].put(2, 8<<20) // more bytes, and a smaller share
	f, result := peers[0].publish(3, 2<<20, 0)
	if got := ofKind(peers, f, "copy"); result.Copies != 3 || !slices.Equal(got, peers[2:]) {
		t.Fatalf("%+v, with %d copies on the emptiest peers", result, len(got))
	}
	peers[1].get(f)
	found, err := peers[1].Where(t.Context(), f.cid)
	testkit.Check(t, err)
	var kinds []string
	for _, h := range found {
		kinds = append(kinds, h.Kind)
	}
	if !slices.Equal(kinds, []string{"pinned", "copy", "copy", "cache"}) || found[0].ID != peers[0].id || !found[3].Self {
		t.Errorf("where: %v", found)
	}
}

func TestMissingCopiesAreMadeAsPeersJoin(t *testing.T) {
	t.Parallel()
	peers := []*peer{start(t)}
	f, result := peers[0].publish(1, 300<<10, 0)
	if result.Copies != 1 || result.Wanted != 3 || result.Refused != "" || peers[0].status().ShortFiles != 1 {
		t.Fatalf("%+v", result)
	}
	peers[0].awaitMetric("peerd_files_short_of_copies", 1)
	peers = append(peers, start(t, "join", peers[0].invite()), start(t, "join", peers[0].invite()))
	awaitKind(t, peers, f, 2, "copy")
	peers[0].awaitMetric("peerd_files_short_of_copies", 0)
}

func TestCopiesHealWithoutThePublisherAndTheSurplusTurnsIntoCache(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 4, "repair-after", "1s")
	f, _ := peers[0].publish(1, 3<<20, 3)
	peers[0].stop()
	awaitKind(t, peers[1:], f, 3, "copy")
	peers[0].run()
	awaitKind(t, peers, f, 1, "cache")
	awaitKind(t, peers, f, 3, "pinned", "copy")
}

func TestCopiesDriftToAnEmptyNewcomer(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 2, "capacity", "10MiB")
	var files []file
	for seed := range uint64(4) {
		f, _ := peers[0].publish(seed, 1<<20, 2)
		files = append(files, f)
	}
	peers = append(peers, start(t, "join", peers[0].invite(), "capacity", "10MiB"))
	peers[1].awaitMetric(`peerd_copies_total{event="moved"}`, 2)
	peers[2].awaitMetric(`peerd_store_files{kind="copy"}`, 2)
	for _, f := range files {
		awaitKind(t, peers, f, 1, "copy")
	}
}

func TestOnlyThePublisherRemovesAndAHolderThatWasAwayHearsOfIt(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 3)
	f, _ := peers[0].publish(1, 1<<20, 3)
	if _, err := peers[1].Remove(t.Context(), f.cid); err == nil || !strings.Contains(err.Error(), "only its publisher") {
		t.Fatalf("a holder removed it: %v", err)
	}
	peers[2].stop()
	removal, err := peers[0].Remove(t.Context(), f.cid)
	if testkit.Check(t, err); removal.Away == 0 || peers[0].kind(f) != "" {
		t.Errorf("%+v", removal)
	}
	awaitKind(t, peers[:2], f, 2, "")
	peers[0].stop() // the other holder passes the word on
	peers[2].run()
	awaitKind(t, peers[1:], f, 2, "")
}

func TestLeaveHandsEverythingOverOrStays(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 3)
	own := peers[1].put(1, 1<<20)
	peers[2].set("capacity", "1B")
	kept, _ := peers[0].publish(2, 1<<20, 2)

	d, err := peers[1].Leave(t.Context(), nil)
	if testkit.Check(t, err); d.Left || !slices.Contains(d.Stuck, kept.cid) || peers[1].kind(kept) != "copy" {
		t.Fatalf("with nobody to take the copy: %+v", d)
	}
	peers[2].set("capacity", "1GiB")
	testkit.Eventually(t, func() error { // a peer's word on its room is gone by for a second
		if d, err = peers[1].Leave(t.Context(), nil); err == nil && !d.Left {
			err = fmt.Errorf("%+v", d)
		}
		return err
	})
	<-peers[1].node.Left()
	peers[1].stop()
	if rest := except(peers, peers[1]); peers[2].kind(kept) != "copy" || len(ofKind(rest, own, "copy")) != 1 {
		t.Errorf("not everything was handed over: %+v", d)
	}
	peers[2].get(own)
}

func TestAnOpenNetworkKeepsCopiesOnlyForThoseAllowed(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 2, "open", "true")
	if _, result := peers[0].publish(1, 1000, 0); result.Wanted != 1 {
		t.Errorf("by default: %+v", result)
	}
	f, result := peers[0].publish(2, 1000, 2)
	if result.Copies != 1 || !strings.Contains(result.Refused, "not allowed") {
		t.Errorf("from a stranger: %+v", result)
	}
	peers[1].set("allow", peers[0].id)
	awaitKind(t, peers, f, 1, "copy")
}

func TestABlockedPeerGetsNothing(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 2)
	f := peers[0].put(1, 1000)
	peers[0].set("block", peers[1].id)
	peers[1].awaitNeighbours(0)
	_, err := peers[1].GetTo(t.Context(), f.cid, new(bytes.Buffer), control.GetOptions{Timeout: time.Second})
	if failure, ok := errors.AsType[*control.Error](err); !ok || failure.Code != control.NotFound {
		t.Fatalf("while blocked: %v", err)
	}
	peers[0].set("block", "")
	peers[1].awaitNeighbours(1)
	peers[1].get(f)
}

func TestAPeerWithNoCapacityOnlyFetches(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 2)
	peers[1].set("capacity", "0")
	f, result := peers[0].publish(1, 2<<20, 2)
	if peers[1].get(f); result.Copies != 1 || result.Refused != "" || peers[1].status().UsedBytes != 0 {
		t.Errorf("%+v; %d bytes are used", result, peers[1].status().UsedBytes)
	}
}

func TestLoweringTheCapacityEvictsOnlyCache(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 2)
	kept, _ := peers[0].publish(1, 1<<20, 2)
	cached, pinned := peers[0].put(2, 1<<20), peers[1].put(3, 1<<20)
	peers[1].get(cached)
	peers[1].set("capacity", "1KiB")
	if got := []string{peers[1].kind(kept), peers[1].kind(cached), peers[1].kind(pinned)}; !slices.Equal(got, []string{"copy", "", "pinned"}) {
		t.Errorf("kinds %q", got)
	}
}

func TestADamagedBlockIsNeverServedAndIsFetchedAgain(t *testing.T) {
	t.Parallel()
	for name, notice := range map[string]func(t *testing.T, peers []*peer, f file){
		"by a read": func(_ *testing.T, peers []*peer, f file) { peers[1].get(f) },
		"by verify": func(t *testing.T, peers []*peer, _ file) {
			v, err := peers[1].Verify(t.Context(), nil)
			if testkit.Check(t, err); v.Damaged != 1 || len(v.Broken) > 0 {
				t.Errorf("%+v", v)
			}
		},
		"in the background": func(t *testing.T, peers []*peer, _ file) {
			peers[1].stop()
			testkit.Check(t, peers[1].cfg.Set("verify-every", "1s"))
			peers[1].run()
			peers[1].awaitMetric("peerd_store_damaged_blocks_total", 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			peers := acquainted(t, 2)
			f, _ := peers[0].publish(1, 3<<20, 2)
			testkit.Check(t, testkit.Damage(peers[1].cfg.Data, f.data[1<<20+100:][:64]))
			notice(t, peers, f)
			peers[1].awaitMetric("peerd_files_damaged", 0)
			peers[0].stop()
			if peers[1].get(f); peers[1].kind(f) != "copy" {
				t.Errorf("it is now held as %q", peers[1].kind(f))
			}
		})
	}
}

func TestVerifyNamesAFileThatNobodyCanMendUntilItIsPutAgain(t *testing.T) {
	t.Parallel()
	p := start(t)
	f := p.put(1, 2<<20)
	testkit.Check(t, testkit.Damage(p.cfg.Data, f.data[100:164]))
	v, err := p.Verify(t.Context(), nil)
	if testkit.Check(t, err); !slices.Equal(v.Broken, []string{f.cid}) || p.status().DamagedFiles != 1 {
		t.Fatalf("%+v", v)
	}
	if p.get(p.put(1, 2<<20)); p.status().DamagedFiles != 0 {
		t.Error("it is still damaged")
	}
}
