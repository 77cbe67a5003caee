//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"peerd/internal/disk"
	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// holding is a file that a peer must go on holding.
type holding struct {
	blob
	name, kind string
}

func (h holding) check(t testing.TB, p *cluster.Peer) error {
	if held := kind(t, p, h.cid); held != h.kind {
		return fmt.Errorf("%s is held as %q, want %q", h.name, held, h.kind)
	}
	return blob{h.name, h.seed, h.size}.fetch(t, p)
}

func putNamed(t testing.TB, p *cluster.Peer, seed uint64, size, copies int) (holding, error) {
	name := fmt.Sprintf("files/%d-of-%d", seed, size)
	result, err := p.Client.PutReader(t.Context(), testkit.Random(seed, int64(size)), control.PutOptions{Name: name, Copies: copies})
	return holding{blob{result.CID, seed, size}, name, "pinned"}, err
}

// putSizes pins a file of each of sizes.
func putSizes(t testing.TB, p *cluster.Peer, firstSeed uint64, copies int) (held []holding) {
	t.Helper()
	for i, size := range sizes {
		h, err := putNamed(t, p, firstSeed+uint64(i), size, copies)
		testkit.Check(t, err)
		held = append(held, h)
	}
	return held
}

func checkAll(t testing.TB, p *cluster.Peer, held []holding) {
	t.Helper()
	for _, h := range held {
		testkit.Check(t, h.check(t, p))
	}
}

// veteran is the data folder of a peer that has pins, copies, cache, names and a
// removal, as a stop and a kill have left it, and as it was at an earlier time.
type veteran struct {
	stopped, killed, older string
	held                   []holding
	removed                holding
}

func newVeteran(t *testing.T) (v veteran) {
	c := network(t, 2)
	p, other := c.Peers[0], c.Peers[1]
	snapshot := func() string {
		dir := filepath.Join(t.TempDir(), "data")
		testkit.CopyTree(t, p.Data, dir)
		return dir
	}
	v.held = putSizes(t, p, 100, 1)
	for _, h := range putSizes(t, other, 200, 2) {
		h.kind = "copy"
		v.held = append(v.held, h)
	}
	testkit.Check(t, errors.Join(other.Stop(), p.Stop()))
	v.older = snapshot()

	testkit.Check(t, p.Start(t.Context()))
	later := putSizes(t, p, 300, 1)
	v.removed, later[1].kind = later[3], "cache"
	ctl(t, p, "rm", v.removed.name).want(0)
	ctl(t, p, "unpin", later[1].name).want(0)
	v.held = append(v.held, later[:3]...)
	ctl(t, p, "ui").want(0) // which makes the dashboard's token
	p.Kill()
	v.killed = snapshot()
	testkit.Check(t, errors.Join(p.Start(t.Context()), p.Stop()))
	v.stopped = snapshot()
	return v
}

// kindOfFile groups the files of a data folder, so that the many blocks do not crowd out the rest.
func kindOfFile(name string) string {
	switch base := filepath.Base(name); {
	case filepath.Dir(filepath.Dir(name)) == "store/large" && !strings.Contains(base, ".pack"):
		return "block"
	case strings.HasPrefix(name, "store/") && filepath.Ext(base) != "":
		return filepath.Ext(base)
	}
	return name
}

func TestAnyAccidentToAnyFileCostsAtMostTheFilesInIt(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	v := newVeteran(t)
	type target struct {
		folder string
		names  []string
	}
	var targets []target
	for _, folder := range []string{v.stopped, v.killed} {
		byKind := map[string][]string{}
		for _, name := range testkit.Files(t, folder) {
			byKind[kindOfFile(name)] = append(byKind[kindOfFile(name)], name)
		}
		for _, kind := range slices.Sorted(maps.Keys(byKind)) {
			targets = append(targets, target{folder, byKind[kind]})
		}
	}
	// Each round has every accident strike every kind of file, in an order of its own.
	pairs := len(targets) * len(testkit.Accidents)
	for i := range testkit.Size(16, max(500, 2*pairs)) {
		pair := rand.New(rand.NewPCG(uint64(i/pairs), 0)).Perm(pairs)[i%pairs]
		target, accident := targets[pair%len(targets)], testkit.Accidents[pair/len(targets)]
		random := rand.New(rand.NewPCG(uint64(i), 1))
		name := target.names[random.IntN(len(target.names))]
		t.Run(fmt.Sprintf("%d %s %s", i, kindOfFile(name), accident), func(t *testing.T) {
			t.Parallel()
			p := newCluster(t).New()
			testkit.CopyTree(t, target.folder, p.Data)
			path := filepath.Join(p.Data, name)
			var original []byte
			if strings.HasPrefix(name, "store/large/") {
				original, _ = os.ReadFile(path)
			}
			accident.Strike(t, path, filepath.Join(v.older, name), random)
			now, _ := os.ReadFile(path) // it may be missing
			v.checkSurvivor(t, p, name, func(h holding) bool { return hasBytesIn(h, original, now) })
		})
	}
}

// hasBytesIn reports whether a block of the file lay in a part of original that is different now.
func hasBytesIn(h holding, original, now []byte) bool {
	for block := range slices.Chunk(testkit.Bytes(h.seed, h.size), 1<<20) {
		if at := bytes.Index(original, block); at >= 0 && !bytes.HasPrefix(now[min(at, len(now)):], block) {
			return true
		}
	}
	return false
}

func (v veteran) checkSurvivor(t *testing.T, p *cluster.Peer, struck string, isHit func(holding) bool) {
	if err := p.Start(t.Context()); err != nil {
		// Only the operator can say what a key or the format was. The error must name the file.
		if strings.HasPrefix(struck, "store/") || !strings.Contains(p.Logged(), filepath.Base(struck)) {
			t.Fatal(err)
		}
		testkit.CopyTree(t, filepath.Join(v.stopped, struck), filepath.Join(p.Data, struck))
		testkit.Check(t, p.Start(t.Context()))
	}
	verified, err := p.Client.Verify(t.Context(), nil)
	testkit.Check(t, err)
	var lost []string
	for _, h := range v.held {
		switch {
		case !isHit(h):
			testkit.Check(t, h.check(t, p))
		case h.kind != "cache":
			lost = append(lost, h.cid)
			if !strings.Contains(p.Logged(), `a file is lost`) || !strings.Contains(p.Logged(), h.cid) {
				t.Errorf("the log does not name %s as lost", h.name)
			}
		}
	}
	slices.Sort(lost)
	s := status(t, p)
	var named []string
	for _, f := range s.Lost {
		named = append(named, f.CID)
	}
	slices.Sort(named)
	metric := testkit.Metric(t, s.HTTP, "peerd_files_lost")
	if !slices.Equal(verified.Broken, lost) || !slices.Equal(named, lost) || int(metric) != len(lost) || s.SetAsideBytes > 0 {
		t.Errorf("%q should be lost; verify says %+v, the metric %v, and status %+v", lost, verified, metric, s)
	}
	if kind(t, p, v.removed.cid) != "" {
		t.Error("the removed file is back")
	}
}

func TestWithItsJournalAndIndexDamagedAPeerStartsOnlyToRecover(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	held := putSizes(t, p, 1, 1)
	testkit.Check(t, p.Stop())
	store := filepath.Join(p.Data, "store")
	journal, err := os.OpenFile(filepath.Join(store, "journal"), os.O_WRONLY, 0)
	testkit.Check(t, err)
	_, err = journal.WriteAt(make([]byte, 1024), 0)
	testkit.Check(t, errors.Join(err, journal.Close(), os.Remove(filepath.Join(store, "MANIFEST"))))

	before := testkit.Files(t, store)
	run(t, p.Daemon()).want(1, "journal is damaged", "manifest is missing", "--recover")
	if after := testkit.Files(t, store); !slices.Equal(before, after) {
		t.Fatalf("the refused start changed %q to %q", before, after)
	}
	testkit.Check(t, p.Start(t.Context(), "--recover"))
	checkAll(t, p, held)
	ctl(t, p, "verify").want(0, "set aside")
	ctl(t, p, "verify", "--discard-set-aside").want(0, "deleted")
	testkit.Check(t, errors.Join(p.Stop(), p.Start(t.Context())))
	checkAll(t, p, held)
	ctl(t, p, "rm", held[0].name).want(0)
	if s := status(t, p); s.SetAsideBytes > 0 || s.Files != len(held)-1 {
		t.Errorf("%+v", s)
	}
}

func TestWhatIsSetAsideIsNotDiscardedWhileAFileIsLost(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	held, err := putNamed(t, p, 1, 300<<10, 1)
	testkit.Check(t, err)
	large := filepath.Join(p.Data, "store", "large")
	blocks, _ := filepath.Glob(large + "/*/*-*")
	aside := filepath.Join(large, "set-aside", filepath.Base(blocks[0]))
	testkit.Check(t, errors.Join(os.Mkdir(filepath.Dir(aside), 0o700), os.Rename(blocks[0], aside)))

	ctl(t, p, "verify", "--discard-set-aside").want(1, "deleted nothing", "lost: "+held.cid)
	testkit.Check(t, os.Rename(aside, blocks[0]))
	ctl(t, p, "verify", "--discard-set-aside").want(0)
	testkit.Check(t, held.check(t, p))
}

func TestAnIndexThatIsDamagedUnderARunningPeerIsRebuilt(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	held := putSizes(t, p, 1, 1)
	random := rand.New(rand.NewPCG(1, 1))
	for _, accident := range []testkit.Accident{testkit.Zeroed, testkit.Empty} {
		testkit.Check(t, errors.Join(p.Stop(), p.Start(t.Context())))
		for _, name := range disk.Named(filepath.Join(p.Data, "store"), ".sst") {
			accident.Strike(t, filepath.Join(p.Data, "store", name), "", random)
		}
		testkit.Check(t, held[3].fetch(t, p))
		ctl(t, p, "verify").want(0, "repaired")
		checkAll(t, p, held)
	}
}

func TestTheOnlyCopyOnADiskThatIsNotMountedIsNeitherUnpinnedNorLeftBehind(t *testing.T) {
	t.Parallel()
	p := network(t, 2).Peers[0]
	ctl(t, p, "put", testkit.File(t, 1, 2<<20), "--name", "only", "--copies", "1").want(0)
	large, away := filepath.Join(p.Data, "store", "large"), filepath.Join(t.TempDir(), "away")
	testkit.Check(t, errors.Join(os.Rename(large, away), os.Mkdir(large, 0o700)))
	awaitFault := func(want bool) {
		testkit.Eventually(t, func() error {
			if fault := status(t, p).StoreFault; (fault != "") != want {
				return fmt.Errorf("the store's fault is %q", fault)
			}
			return nil
		})
	}
	awaitFault(true)
	ctl(t, p, "leave").want(6, "cannot be read here", "mount", "no other peer keeps a copy: ", "1 file would be lost")
	ctl(t, p, "unpin", "only").want(1, "last copy", "mount")
	testkit.Check(t, errors.Join(os.Remove(large), os.Rename(away, large)))
	awaitFault(false)
	ctl(t, p, "leave").want(0)
}

func TestAPeerWhoseBlocksAreNotMountedSaysSoAndLosesNothing(t *testing.T) {
	t.Parallel()
	c := network(t, 2)
	p, other := c.Peers[0], c.Peers[1]
	held := putSizes(t, p, 1, 2)
	testkit.Check(t, p.Stop())
	large, away := filepath.Join(p.Data, "store", "large"), filepath.Join(t.TempDir(), "away")
	testkit.Check(t, errors.Join(os.Rename(large, away), os.Mkdir(large, 0o700), p.Start(t.Context())))

	awaitNeighbours(t, p, 1)
	if s := status(t, p); !strings.Contains(s.Problem, "mount") || s.DamagedFiles > 0 || testkit.Metric(t, s.HTTP, "peerd_store_writable") != 0 {
		t.Errorf("%+v", s)
	}
	ctl(t, p, "verify").want(1, "mount")
	ctl(t, p, "put", testkit.File(t, 9, 1<<20)).want(1, "mount")
	testkit.Check(t, held[3].fetch(t, p)) // from the other holder
	awaitShort := func(want int) {
		testkit.Eventually(t, func() error {
			if short := status(t, other).ShortFiles; short != want {
				return fmt.Errorf("%d files are short, want %d", short, want)
			}
			return nil
		})
	}
	awaitShort(len(held))

	testkit.Check(t, errors.Join(os.Remove(large), os.Rename(away, large)))
	awaitShort(0)
	testkit.Check(t, errors.Join(other.Stop(), p.Stop(), p.Start(t.Context())))
	if v, err := p.Client.Verify(t.Context(), nil); err != nil || v.Damaged+v.SetAsideBytes > 0 {
		t.Errorf("%+v, %v", v, err)
	}
	checkAll(t, p, held)
}
