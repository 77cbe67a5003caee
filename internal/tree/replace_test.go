//go:build unix

package tree_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"peerd/internal/lab/testkit"
	"peerd/internal/tree"
)

// write replaces to with the tree of source.
func write(t *testing.T, source tree.Source, to string) error {
	target, err := tree.NewTarget(to, true)
	if err != nil {
		return err
	}
	err = source.Read(t.Context(), target)
	if err == nil {
		err = target.Commit()
	}
	return errors.Join(err, target.Close())
}

func TestWhatIsReplacedPassesItsModeAndOwnerOn(t *testing.T) {
	entries := map[string]string{"secret": "s", "bin/run": "r"}
	src, old := testkit.Folder(t, entries), testkit.Folder(t, entries)
	modes := map[string]os.FileMode{".": os.ModeDir | 0o710, "secret": 0o600, "bin": os.ModeDir | os.ModeSetgid | 0o770, "bin/run": 0o777}
	owner := os.Geteuid()
	if owner == 0 {
		owner = 1234
	}
	for name, mode := range modes {
		path := filepath.Join(old, name)
		testkit.Check(t, errors.Join(os.Chown(path, owner, -1), os.Chmod(path, mode)))
	}
	testkit.Check(t, write(t, tree.Source{Path: src + "/secret"}, old+"/secret"))
	testkit.Check(t, write(t, tree.Source{Path: src}, old))
	for name, mode := range modes {
		info, err := os.Stat(filepath.Join(old, name))
		testkit.Check(t, err)
		if uid := info.Sys().(*syscall.Stat_t).Uid; info.Mode() != mode || int(uid) != owner {
			t.Errorf("%s has mode %v and owner %d, want %v and %d", name, info.Mode(), uid, mode, owner)
		}
	}

	testkit.Check(t, errors.Join(os.Chmod(src+"/secret", 0o440), write(t, tree.Source{Path: src + "/secret", Preserve: true}, old+"/secret")))
	if info, _ := os.Stat(old + "/secret"); info.Mode() != 0o440 {
		t.Errorf("a preserved mode came back as %v", info.Mode())
	}
}

func TestAFolderThatAppearsMeanwhileIsNotReplacedByAFile(t *testing.T) {
	to := filepath.Join(t.TempDir(), "out")
	target, err := tree.NewTarget(to, true)
	testkit.Check(t, err)
	testkit.Check(t, errors.Join(target.File("", tree.Meta{}, strings.NewReader("new")), os.MkdirAll(to+"/precious", 0o755)))
	err = errors.Join(target.Commit(), target.Close())
	if _, statErr := os.Stat(to + "/precious"); err == nil || statErr != nil {
		t.Errorf("got %v and %v", err, statErr)
	}
}

func TestTargetsInOneFolderNeverSweepEachOther(t *testing.T) {
	const writers, rounds = 8, 50
	dir := t.TempDir()
	var all errgroup.Group
	for writer := range writers {
		all.Go(func() error {
			for round := range rounds {
				path := filepath.Join(dir, fmt.Sprint(writer, "-", round))
				target, err := tree.NewTarget(path, false)
				if err != nil {
					return err
				}
				err = errors.Join(target.File("", tree.Meta{}, strings.NewReader(path)), target.Commit(), target.Close())
				if got, _ := os.ReadFile(path); err != nil || string(got) != path {
					return errors.Join(err, fmt.Errorf("%s holds %q", path, got))
				}
			}
			return nil
		})
	}
	testkit.Check(t, all.Wait())
	if entries, _ := os.ReadDir(dir); len(entries) != writers*rounds {
		t.Errorf("there are %d entries, want %d", len(entries), writers*rounds)
	}
}
