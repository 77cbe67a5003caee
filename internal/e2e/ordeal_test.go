//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/disk"
	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// ordeal is a network of six whose peers suffer one accident after another.
type ordeal struct {
	*cluster.Cluster
	t      *testing.T
	random *rand.Rand
	flags  map[*cluster.Peer][]string
	// published has the original of each name.
	published map[string]string
}

func (o *ordeal) put(p *cluster.Peer, name, path string, flags ...string) {
	o.t.Helper()
	ctl(o.t, p, append([]string{"put", path, "--name", name}, flags...)...).want(0)
	o.published[name] = path
}

func (o *ordeal) start(p *cluster.Peer) {
	o.t.Helper()
	testkit.Check(o.t, p.Start(o.t.Context(), o.flags[p]...))
}

// strike damages the last file of the peer's store that matches a pattern.
func (o *ordeal) strike(p *cluster.Peer, pattern string, accident testkit.Accident) {
	o.t.Helper()
	paths, _ := filepath.Glob(filepath.Join(p.Data, "store", pattern))
	if len(paths) == 0 {
		o.t.Fatalf("%s has no %s", p.Name, pattern)
	}
	accident.Strike(o.t, paths[len(paths)-1], "", o.random)
}

func (o *ordeal) awaitSettled() {
	o.t.Helper()
	testkit.Eventually(o.t, func() error {
		_, _, err := ringOf(o.t, o.Peers)
		for _, p := range o.Peers {
			s := status(o.t, p)
			if s.ShortFiles+s.DamagedFiles > 0 || s.Problem != "" || s.Neighbours < 2 {
				err = errors.Join(err, fmt.Errorf("%s: %+v", p.Name, s))
			}
			err = errors.Join(err, catalogued(o.t, p))
		}
		return err
	})
}

func TestRealFilesComeAndGoAcrossPeersThatHaveSufferedEveryAccident(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	smallDir := memoryDisk(t, "size=400m") // first, so that it is unmounted after the peers have stopped
	o := &ordeal{Cluster: newCluster(t), t: t, random: rand.New(rand.NewPCG(1, 1)), flags: map[*cluster.Peer][]string{}, published: map[string]string{}}
	for i := range 6 {
		p := o.New()
		o.flags[p] = []string{"--listen", testkit.ReservedAddr(t), "--ring-step", "500ms", "--repair-after", "2s"}
		if i > 0 {
			o.flags[p] = append(o.flags[p], "--join", invite(t, o.Peers[0]))
		}
		if i == 3 {
			p.Data = filepath.Join(smallDir, "data")
		}
		o.start(p)
	}
	indexless, rotten, unmounted, full, outdated, emptied := o.Peers[0], o.Peers[1], o.Peers[2], o.Peers[3], o.Peers[4], o.Peers[5]
	source := goSource(t)
	trees := []string{"encoding/json", "archive/tar", "go/parser", "text/template", "image/png", "compress/flate"}
	if testkit.Long() {
		trees = []string{"encoding", "archive", "go", "net", "image", "runtime"}
	}
	o.awaitSettled()
	for i, p := range o.Peers {
		o.put(p, "before/"+p.Name, filepath.Join(source, trees[i]))
		o.put(p, "large/"+p.Name, testkit.File(t, uint64(i), 2<<20))
	}
	o.awaitSettled()

	// A backup that the peer outgrows, and a twin that is started from it by mistake.
	testkit.Check(t, outdated.Stop())
	backup := filepath.Join(t.TempDir(), "backup")
	testkit.CopyTree(t, outdated.Data, backup)
	o.start(outdated)
	o.awaitSettled()
	o.put(outdated, "before/"+outdated.Name, filepath.Join(source, "bufio"), "--replace")
	twin := newCluster(t).New()
	testkit.CopyTree(t, backup, twin.Data)
	testkit.Check(t, twin.Start(t.Context()))
	testkit.Eventually(t, func() error {
		if problem := status(t, twin).Problem; !strings.Contains(problem, "identity") {
			return fmt.Errorf("the twin's problem is %q", problem)
		}
		return nil
	})
	twin.Kill()

	indexless.Kill()
	o.strike(indexless, "MANIFEST", testkit.Missing)
	o.strike(indexless, "*.mem", testkit.Flipped)
	o.start(indexless)

	testkit.Check(t, rotten.Stop())
	o.strike(rotten, "*.sst", testkit.Zeroed)
	o.strike(rotten, "large/0*/*-*", testkit.Flipped)
	o.strike(rotten, "large/0*/*.pack", testkit.Cut)
	o.start(rotten)

	testkit.Check(t, unmounted.Stop())
	large, away := filepath.Join(unmounted.Data, "store", "large"), filepath.Join(t.TempDir(), "away")
	testkit.Check(t, errors.Join(os.Rename(large, away), os.Mkdir(large, 0o700)))
	o.start(unmounted)
	awaitFault(t, unmounted, "mount")
	testkit.Check(t, errors.Join(unmounted.Stop(), os.Remove(large), os.Rename(away, large)))
	o.start(unmounted)
	o.awaitSettled()

	filler := filepath.Join(smallDir, "filler")
	fill(t, filler, 0)
	awaitFault(t, full, "free")
	o.put(indexless, "while/full", filepath.Join(source, "sort"))
	ctl(t, full, "rm", "large/"+full.Name).want(0)
	delete(o.published, "large/"+full.Name)
	testkit.Check(t, os.Remove(filler))

	testkit.Check(t, errors.Join(outdated.Stop(), os.RemoveAll(outdated.Data), os.Rename(backup, outdated.Data)))
	o.start(outdated)
	o.awaitSettled()
	testkit.Check(t, emptied.Stop())
	keys := t.TempDir()
	for _, key := range []string{"identity.key", "swarm.key"} {
		testkit.CopyTree(t, filepath.Join(emptied.Data, key), filepath.Join(keys, key))
	}
	testkit.Check(t, errors.Join(os.RemoveAll(emptied.Data), disk.RenameNew(keys, emptied.Data)))
	o.start(emptied)
	o.awaitSettled()
	ctl(t, emptied, "rm", "large/"+emptied.Name).want(0)
	delete(o.published, "large/"+emptied.Name)

	for i, p := range o.Peers {
		ctl(t, p, "verify").want(0)
		o.put(p, "after/"+p.Name, filepath.Join(source, trees[i]), "--preserve") // which makes it other content
	}
	o.awaitSettled()
	for _, p := range o.Peers {
		for name, original := range o.published {
			get(t, p, name, original)
		}
		var listed []string
		for _, prefix := range []string{"after/", "before/", "large/", "while/"} {
			names, err := namesOn(t, p, control.ListOptions{Prefix: prefix})
			testkit.Check(t, err)
			listed = append(listed, names...)
		}
		if len(listed) != len(o.published) || status(t, p).SetAsideBytes > 0 {
			t.Errorf("%s lists %q, and has set aside %d bytes", p.Name, listed, status(t, p).SetAsideBytes)
		}
	}
}
