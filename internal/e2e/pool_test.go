//go:build linux

package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

const mib = 1 << 20

// pool starts a peer for each capacity, in MiB. They take no replicas, so that what they store and receive is copies.
func pool(t testing.TB, capacities []int, flags ...string) *cluster.Cluster {
	t.Helper()
	c := newCluster(t)
	flags = append(flags, "--policy", "owner")
	for i, capacity := range capacities {
		add(t, c, append([]string{"--capacity", fmt.Sprint(capacity, "MiB")}, flags...)...)
		if i == 0 {
			flags = append(flags, "--join", invite(t, c.Peers[0]))
		}
	}
	testkit.Eventually(t, func() error {
		if known := status(t, c.Peers[0]).Connections; known < len(capacities)-1 {
			return fmt.Errorf("the first peer has %d connections", known)
		}
		return nil
	})
	return c
}

// putRandom pipes seeded bytes into a put.
func putRandom(t testing.TB, p *cluster.Peer, seed uint64, size int64, flags ...string) outcome {
	t.Helper()
	cmd := p.Ctl(t.Context(), append([]string{"put", "-", "--json", "--name", fmt.Sprint("file", seed)}, flags...)...)
	cmd.Stdin = testkit.Random(seed, size)
	return run(t, cmd)
}

func getRandom(t testing.TB, p *cluster.Peer, ref string, seed uint64, size int64) {
	t.Helper()
	want, got := sha256.New(), sha256.New()
	_, err := io.Copy(want, testkit.Random(seed, size))
	testkit.Check(t, err)
	cmd := p.Ctl(t.Context(), "get", ref, "-o", "-")
	cmd.Stdout = got
	run(t, cmd).want(0)
	if !slices.Equal(want.Sum(nil), got.Sum(nil)) {
		t.Errorf("%s got other bytes for %s", p.Name, ref)
	}
}

func cidOf(o outcome) string { return o.objects("cid")[0]["cid"].(string) }

func keptInAll(t testing.TB, peers []*cluster.Peer) (kept int64) {
	for _, p := range peers {
		if p.Running() {
			kept += status(t, p).KeptBytes
		}
	}
	return kept
}

func awaitEmptyStores(t testing.TB, peers []*cluster.Peer) {
	t.Helper()
	testkit.Eventually(t, func() error {
		for _, p := range peers {
			if s := status(t, p); s.UsedBytes > 0 || s.Files > 0 {
				return fmt.Errorf("%s has %d files and %d bytes", p.Name, s.Files, s.UsedBytes)
			}
		}
		return nil
	})
}

func receivedByAll(t testing.TB, peers []*cluster.Peer) (bytes float64) {
	for _, p := range peers {
		bytes += testkit.Metric(t, status(t, p).HTTP, `peerd_transfer_bytes_total{direction="received"}`)
	}
	return bytes
}

func awaitCopiesOfEveryPart(t testing.TB, p *cluster.Peer, ref string, copies int) (holders []control.Holder) {
	t.Helper()
	testkit.Eventually(t, func() (err error) {
		holders, err = p.Client.Where(t.Context(), ref)
		if err != nil {
			return err
		}
		parts := 0
		for _, h := range holders {
			parts += h.Parts
		}
		if holders[0].Copies != copies || parts != copies*holders[0].OfParts {
			return fmt.Errorf("want %d copies of each part: %+v", copies, holders)
		}
		return nil
	})
	return holders
}

func TestOnePeerFillsThePool(t *testing.T) {
	if !testkit.Long() {
		t.Skip("it stores 2 GiB; set PEERD_LONG=1")
	}
	t.Parallel()
	pools := map[string][]int{"equal": slices.Repeat([]int{128}, 8), "tenfold": {32, 320, 64, 256, 96, 192, 128, 160}}
	for name, capacities := range pools {
		t.Run(name, func(t *testing.T) {
			c := pool(t, capacities)
			publisher, total := c.Peers[0], 0
			for _, capacity := range capacities {
				total += capacity
			}
			var pinned []any
			var kept int64
			for seed := uint64(1); ; seed++ {
				result := putRandom(t, publisher, seed, int64(3+seed%4*3)*mib, "--copies", "2")
				if result.code != 0 {
					result.want(5, "the pool has no room for 2 copies", "free of", fmt.Sprint(len(capacities), " peers"))
					break
				}
				pinned = append(pinned, result.objects("pinned")[0]["pinned"])
				kept = keptInAll(t, c.Peers)
			}
			used := float64(kept) / float64(total*mib)
			t.Logf("%d puts used %.1f%% of the pool", len(pinned), 100*used)
			if used < 0.9 || pinned[0] != true || pinned[len(pinned)-1] != false {
				t.Errorf("%.1f%% of the pool is used, and the puts were pinned: %v", 100*used, pinned)
			}
			getRandom(t, c.Peers[1], fmt.Sprint("file", len(pinned)), uint64(len(pinned)), int64(3+len(pinned)%4*3)*mib)
		})
	}
}

func TestAFileLargerThanAnyPeerOutlivesItsPublisherAndIsSeenAsOneFile(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	capacity, size := testkit.Size(40, 128), int64(testkit.Size(60, 200))*mib
	c := pool(t, slices.Repeat([]int{capacity}, testkit.Size(6, 8)), "--repair-after", "1s")
	publisher, others := c.Peers[0], c.Peers[1:]
	result := putRandom(t, publisher, 1, size, "--copies", "2").want(0, "not pinned here").objects("cid", "pinned", "copies")[0]
	if result["pinned"] != false || result["copies"] != 2.0 {
		t.Errorf("the put gave %v", result)
	}
	cid := result["cid"].(string)
	ctl(t, others[0], "where", "file1").want(0, "whole in the network, with at least 2 copies of every part")

	publisher.Kill()
	getRandom(t, others[0], cid, 1, size)
	holders := awaitCopiesOfEveryPart(t, others[1], cid, 2)
	var sharers []*cluster.Peer
	for _, p := range others {
		i := slices.IndexFunc(holders, func(h control.Holder) bool { return h.ID == status(t, p).ID })
		if i < 0 {
			continue
		}
		sharers = append(sharers, p)
		testkit.Eventually(t, func() error {
			files, err := p.Client.Files(t.Context())
			s := status(t, p)
			if err != nil || len(files) != 1 || s.Files != 1 || s.ShortFiles != 0 {
				return fmt.Errorf("%s lists %+v, counts %d, and calls %d short: %w", p.Name, files, s.Files, s.ShortFiles, err)
			}
			if f := files[0]; f.CID != cid || f.Size != size || f.Kind != "part" || f.Parts == 0 {
				return fmt.Errorf("%s lists %+v", p.Name, f)
			}
			return nil
		})
	}

	if verified := ctl(t, sharers[0], "verify", "--json").want(0).objects("files")[0]; verified["files"] != 1.0 {
		t.Errorf("verify gave %v", verified)
	}
	for _, p := range sharers[1:] {
		p.Kill()
	}
	ctl(t, sharers[0], "where", cid).want(6, "the file is not whole")
}

func TestAFileFitsOnOnePeerMoreThanItHasCopiesAndARefusedOneLeavesNothing(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	c := pool(t, []int{0, 56, 56, 56})
	putRandom(t, c.Peers[0], 1, 90*mib, "--copies", "2").want(5, "168 MiB on 3 peers")
	awaitEmptyStores(t, c.Peers)
	putRandom(t, c.Peers[0], 2, 64*mib, "--copies", "2").want(0)
}

func TestAPeerWithNoCapacityPutsFromAPipe(t *testing.T) {
	t.Parallel()
	size := int64(testkit.Size(40, 1100)) * mib
	c := pool(t, []int{0, 4096, 4096})
	publisher := c.Peers[0]
	cid := cidOf(putRandom(t, publisher, 1, size, "--copies", "2").want(0))
	if left := testkit.Files(t, filepath.Join(publisher.Data, "outbox")); len(left) > 0 || status(t, publisher).UsedBytes > 0 {
		t.Errorf("the publisher has kept %v, and uses %d bytes", left, status(t, publisher).UsedBytes)
	}
	if kind(t, c.Peers[1], cid) != "copy" || kind(t, c.Peers[2], cid) != "copy" {
		t.Error("a peer that has all parts does not list a copy")
	}
	getRandom(t, publisher, "file1", 1, size)
	ctl(t, publisher, "rm", "file1").want(0)
	awaitEmptyStores(t, c.Peers)
}

func TestAChangedFolderSendsAndStoresOnlyTheChange(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	files := testkit.Size(20, 100)
	for _, flag := range []string{"--no-pin=false", "--no-pin"} {
		t.Run(flag, func(t *testing.T) {
			c := pool(t, slices.Repeat([]int{files + 4}, 5)) // no peer has room for two versions
			publisher, folder := c.Peers[0], t.TempDir()
			write := func(number int, seed uint64) {
				testkit.Check(t, os.WriteFile(filepath.Join(folder, fmt.Sprintf("%03d", number)), testkit.Bytes(seed, mib), 0o600))
			}
			for number := range files {
				write(number, uint64(number))
			}
			first := cidOf(ctl(t, publisher, "put", folder, "--name", "f", "--json", flag).want(0))
			received, kept := receivedByAll(t, c.Peers), keptInAll(t, c.Peers)
			write(files/2, 1000)
			ctl(t, publisher, "put", folder, "--name", "f", flag).want(0)
			sent, added := receivedByAll(t, c.Peers)-received, keptInAll(t, c.Peers)-kept
			t.Logf("the change sent %.2f MiB, and added %.2f MiB", sent/mib, float64(added)/mib)
			if sent > 6*mib || added > 6*mib {
				t.Errorf("the change sent %.1f MiB, and added %d MiB", sent/mib, added/mib)
			}

			ctl(t, publisher, "rm", first).want(0)
			awaitCopiesOfEveryPart(t, publisher, "f", 3)
			publisher.Kill()
			get(t, c.Peers[1], "f", folder)
			get(t, c.Peers[2], "f/007", filepath.Join(folder, "007"))
		})
	}
}

// stalledPut sends some of a file, and returns once most of that lies on other peers.
func stalledPut(t *testing.T, c *cluster.Cluster, size int64) {
	cmd := c.Peers[0].Ctl(t.Context(), "put", "-", "--name", "file1", "--copies", "2")
	in, err := cmd.StdinPipe()
	testkit.Check(t, err)
	begin(t, cmd)
	_, err = io.Copy(in, testkit.Random(1, size))
	testkit.Check(t, err)
	testkit.Eventually(t, func() error {
		if kept := keptInAll(t, c.Peers[1:]); kept < 2*(size-12*mib) {
			return fmt.Errorf("the others keep %d MiB", kept/mib)
		}
		return nil
	})
}

func TestAPutWhosePublisherIsKilledLeavesNothingBehind(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	c := pool(t, []int{0, 100, 100}, "--abandon-after", "3s")
	stalledPut(t, c, 30*mib)
	for _, p := range c.Peers {
		if listed := ctl(t, p, "files", "--json").want(0).stdout; listed != "" {
			t.Errorf("%s lists a put that is under way: %s", p.Name, listed)
		}
	}
	c.Peers[0].Kill()
	awaitEmptyStores(t, c.Peers[1:])
}

func TestPartsThatHaveHalfArrivedAreDeletedToo(t *testing.T) {
	t.Parallel()
	c := pool(t, []int{0, 100}, "--abandon-after", "3s", "--upload-limit", "2MiB")
	begin(t, c.Peers[0].Ctl(t.Context(), "put", testkit.File(t, 1, 30*mib), "--copies", "1"))
	testkit.Eventually(t, func() error {
		if used := status(t, c.Peers[1]).UsedBytes; used < mib {
			return fmt.Errorf("%d bytes have arrived", used)
		}
		return nil
	})
	c.Peers[0].Kill()
	awaitEmptyStores(t, c.Peers[1:])
}

func TestAPutThatIsRunAgainDoesNotSendWhatHasArrived(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	c := pool(t, []int{0, 60, 60, 60, 60})
	publisher := c.Peers[0]
	stalledPut(t, c, 40*mib)
	publisher.Kill()
	testkit.Check(t, publisher.Start(t.Context(), "--capacity", "0"))
	awaitNeighbours(t, publisher, 2)
	arrived, received := keptInAll(t, c.Peers), receivedByAll(t, c.Peers)
	putRandom(t, publisher, 1, 50*mib, "--copies", "2").want(0)
	if sent := receivedByAll(t, c.Peers) - received; sent > float64(101*mib-arrived) {
		t.Errorf("%d MiB of 100 had arrived, and the second run sent %.0f", arrived/mib, sent/mib)
	}
	getRandom(t, c.Peers[1], "file1", 1, 50*mib)
}

func TestAPutThatOutgrowsItsPublisherGoesOnWithoutThePin(t *testing.T) {
	t.Parallel()
	c := pool(t, []int{20, 100, 100})
	result := putRandom(t, c.Peers[0], 1, 40*mib, "--copies", "2").want(0, "not pinned here").objects("pinned", "copies")[0]
	if result["pinned"] != false || result["copies"] != 2.0 {
		t.Errorf("the put gave %v", result)
	}
	c.Peers[0].Kill()
	getRandom(t, c.Peers[1], "file1", 1, 40*mib)
}

func TestASplitFileIsUnpinnedHandedOverAndRepaired(t *testing.T) {
	t.Parallel()
	c := pool(t, slices.Repeat([]int{200}, 5), "--repair-after", "1s")
	publisher := c.Peers[0]
	cid := cidOf(putRandom(t, publisher, 1, 20*mib, "--copies", "2").want(0))
	holderOtherThanThePublisher := func() *cluster.Peer {
		i := slices.IndexFunc(c.Peers[1:], func(p *cluster.Peer) bool { return p.Running() && kind(t, p, cid) == "copy" })
		if i < 0 {
			t.Fatalf("the parts are scattered: %s", ctl(t, publisher, "where", cid).stdout)
		}
		return c.Peers[1+i]
	}

	leaver := holderOtherThanThePublisher()
	if left := ctl(t, leaver, "leave", "--json").want(0).objects("files")[0]; left["files"] != 1.0 {
		t.Errorf("leave gave %v", left)
	}
	testkit.Check(t, leaver.Stop())
	awaitCopiesOfEveryPart(t, publisher, cid, 2)

	firstBytes, err := io.ReadAll(testkit.Random(1, 64))
	testkit.Check(t, err)
	testkit.Check(t, testkit.Damage(holderOtherThanThePublisher().Data, firstBytes))
	if verified := ctl(t, holderOtherThanThePublisher(), "verify", "--json").want(0).objects("damaged")[0]; verified["damaged"] != 1.0 {
		t.Errorf("verify gave %v", verified)
	}
	awaitCopiesOfEveryPart(t, publisher, cid, 2)

	ctl(t, publisher, "set", "capacity", "1MiB").want(0)
	if unpinned := ctl(t, publisher, "unpin", cid, "--json").want(0).stdout; strings.Contains(unpinned, "last_copy") {
		t.Errorf("unpin gave %s", unpinned)
	}
	awaitCopiesOfEveryPart(t, publisher, cid, 2)
	awaitEmptyStores(t, c.Peers[:1])
	getRandom(t, publisher, cid, 1, 20*mib)
}

func TestAFileStaysWholeForPeersOfRelease1IfItFits(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	c := pool(t, []int{100, 100})
	publisher, old := c.Peers[0], c.New()
	old.Binaries = testkit.Release1(t)
	testkit.Check(t, old.Start(t.Context(), "--join", invite(t, publisher), "--policy", "owner"))
	awaitNeighbours(t, publisher, 2)

	whole := cidOf(putRandom(t, publisher, 1, 12*mib).want(0))
	unpinned := putRandom(t, publisher, 2, 12*mib, "--no-pin", "--copies", "2").want(0).objects("cid", "pinned", "copies")[0]
	if kind(t, old, whole) != "copy" || kind(t, old, unpinned["cid"].(string)) != "copy" || unpinned["pinned"] != false || unpinned["copies"] != 2.0 {
		t.Errorf("release 1 lists %s after %v", ctl(t, old, "files").stdout, unpinned)
	}
	putRandom(t, publisher, 3, 110*mib, "--copies", "1").want(0, "not pinned here")
	getRandom(t, old, "file3", 3, 110*mib)
	if offences := testkit.Metric(t, status(t, old).HTTP, "peerd_peer_offences_total"); offences > 0 {
		t.Errorf("release 1 has seen %v offences", offences)
	}
}
