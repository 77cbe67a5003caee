package tree_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/internal/tree"
)

func encode(t testing.TB, source tree.Source) []byte {
	var stream bytes.Buffer
	encoder := tree.NewEncoder(&stream)
	testkit.Check(t, errors.Join(source.Read(t.Context(), encoder), encoder.Flush()))
	return stream.Bytes()
}

func copyTree(t *testing.T, from, to string, force bool) error {
	target, err := tree.NewTarget(to, force)
	if err != nil {
		return err
	}
	err = tree.NewDecoder(bytes.NewReader(encode(t, tree.Source{Path: from, Preserve: true})), nil).Decode(target)
	if err == nil {
		err = target.Commit()
	}
	return errors.Join(err, target.Close())
}

func TestAPathLongerThanTheSystemAllowsComesBack(t *testing.T) {
	src := testkit.Folder(t, nil)
	dir, err := os.OpenRoot(src)
	testkit.Check(t, err)
	defer dir.Close()
	deep := strings.Repeat(strings.Repeat("d", 40)+"/", 150)
	testkit.Check(t, errors.Join(dir.MkdirAll(deep, 0o755), dir.WriteFile(deep+"end", []byte("x"), 0o644)))
	dst := filepath.Join(t.TempDir(), "out")
	testkit.Check(t, errors.Join(copyTree(t, src, dst, false), cluster.Same(src, dst)))
}

func TestExclude(t *testing.T) {
	src := testkit.Folder(t, map[string]string{"a.o": "1", "b.c": "22", "lib/c.o": "4444", "lib/build": "88888888", "build/d": "x"})
	names := regexp.MustCompile(`(?m)^file "(.*?)"`)
	for glob, want := range map[string]string{
		"*.o": "b.c d build", "lib/*.o": "a.o b.c d build", "/a.o": "b.c d build c.o",
		"build": "a.o b.c c.o", "build/": "a.o b.c build c.o", "**/c.*": "a.o b.c d build",
	} {
		var r testkit.Recorder
		source := tree.Source{Path: src, Exclude: []string{glob}}
		testkit.Check(t, source.Read(t.Context(), &r))
		var got []string
		for _, m := range names.FindAllStringSubmatch(r.String(), -1) {
			got = append(got, m[1])
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: kept %q, want %q", glob, got, want)
		}
	}
	if size := (tree.Source{Path: src, Exclude: []string{"*.o"}}).Size(t.Context()); size != 11 {
		t.Errorf("size %d, want 11", size)
	}
}

func TestATargetIsReplacedOnlyByForce(t *testing.T) {
	folder := testkit.Folder(t, map[string]string{"new": "1"})
	file := testkit.File(t, 1, 10)
	for name, c := range map[string]struct {
		from, existing string
		refused        bool
	}{
		"file over file":         {file, "f", false},
		"folder over file":       {folder, "f", false},
		"folder over folder":     {folder, "d", false},
		"file over symlink":      {file, "l", false},
		"file over empty folder": {file, "e", false},
		"file over full folder":  {file, "d", true},
	} {
		entries := map[string]string{"f": "old", "d/old": "old", "l": "->d/old", "e/": ""}
		base := testkit.Folder(t, entries)
		to := filepath.Join(base, c.existing)
		if err := copyTree(t, c.from, to, false); !errors.Is(err, tree.ErrExists) {
			t.Errorf("%s without force: %v", name, err)
		}
		testkit.Check(t, cluster.Same(testkit.Folder(t, entries), base))
		if err := copyTree(t, c.from, to, true); (err != nil) != c.refused || (cluster.Same(c.from, to) != nil) != c.refused {
			t.Errorf("%s with force: %v", name, err)
		}
		old, _ := os.ReadFile(filepath.Join(base, "d/old"))
		if left, _ := os.ReadDir(base); len(left) != 4 || (string(old) == "old") == (name == "folder over folder") {
			t.Errorf("%s: left %v, and d/old holds %q", name, left, old)
		}
	}
}

func TestATargetThatAppearsMeanwhileIsKept(t *testing.T) {
	to := filepath.Join(t.TempDir(), "out")
	target, err := tree.NewTarget(to, false)
	testkit.Check(t, err)
	testkit.Check(t, errors.Join(target.File("", tree.Meta{}, strings.NewReader("new")), os.WriteFile(to, []byte("old"), 0o644)))
	err = errors.Join(target.Commit(), target.Close())
	if got, _ := os.ReadFile(to); !errors.Is(err, tree.ErrExists) || string(got) != "old" {
		t.Errorf("got %v and %q", err, got)
	}
}

func TestTheWorkingFolderIsNeverReplaced(t *testing.T) {
	t.Chdir(testkit.Folder(t, nil))
	for _, path := range []string{".", ".."} {
		if _, err := tree.NewTarget(path, true); err == nil {
			t.Errorf("%s: accepted", path)
		}
	}
}

func TestSetuidIsNotRestored(t *testing.T) {
	src, dst := testkit.File(t, 1, 1), filepath.Join(t.TempDir(), "out")
	testkit.Check(t, errors.Join(os.Chmod(src, os.ModeSetuid|0o755), copyTree(t, src, dst, false)))
	if info, _ := os.Stat(dst); info.Mode() != 0o755 {
		t.Errorf("mode %v", info.Mode())
	}
}

func sample(t testing.TB) []byte {
	return encode(t, tree.Source{Path: testkit.Folder(t, map[string]string{"a/b": "hello", "l": "->a", "z": ""}), Preserve: true})
}

func TestEveryTruncatedStreamIsAnError(t *testing.T) {
	stream := sample(t)
	for n := range stream {
		if err := tree.NewDecoder(bytes.NewReader(stream[:n]), nil).Decode(tree.Discard{}); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatalf("%d of %d bytes: %v", n, len(stream), err)
		}
	}
}

func FuzzDecoder(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(t *testing.T, stream []byte) {
		var first, second testkit.Recorder
		if tree.NewDecoder(bytes.NewReader(stream), nil).Decode(&first) != nil {
			return
		}
		var again bytes.Buffer
		encoder := tree.NewEncoder(&again)
		testkit.Check(t, errors.Join(tree.NewDecoder(bytes.NewReader(stream), nil).Decode(encoder), encoder.Flush()))
		testkit.Check(t, tree.NewDecoder(&again, nil).Decode(&second))
		if first.String() != second.String() {
			t.Fatalf("read\n%s\nbut after writing it\n%s", &first, &second)
		}
	})
}
