//go:build linux

package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"peerd/internal/disk"
	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/internal/tree"
)

func TestGetIntoAFolderKeepsWhatElseIsThere(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	album := testkit.Folder(t, map[string]string{"one": "1"})
	put(t, p, album, "--name", "music/album")
	downloads := testkit.Folder(t, map[string]string{"taxes.pdf": "t", "thesis": "t"})

	ctl(t, p, "get", "music/album", "-o", downloads+"/").want(1, "already exists", "--into "+downloads, "--force", "delete", "2 entries (taxes.pdf, thesis)")
	if out := ctl(t, p, "get", "music/album", "--into", downloads).want(0).stdout; out != downloads+"/album\n" {
		t.Errorf("it printed %q", out)
	}
	ctl(t, p, "get", "music/album", "--into", downloads).want(1, downloads+"/album already exists", "1 entry (one)")
	ctl(t, p, "get", "music/album", "--into", downloads, "--force").want(0)
	ctl(t, p, "get", "music/album/one", "--into", downloads+"/new/deep").want(0)
	ctl(t, p, "get", "music/album/one", "-o", downloads, "--force").want(1, "refusing", "--into")
	ctl(t, p, "get", "music/album/two", "--into", downloads+"/never").want(3)
	ctl(t, p, "get", "music/album", "--into", downloads+"/thesis").want(1, "not a directory")
	ctl(t, p, "get", "music/album", "--into", downloads, "-o", "x").want(2, "--into and -o")
	want := map[string]string{"taxes.pdf": "t", "thesis": "t", "album/one": "1", "new/deep/one": "1"}
	testkit.Check(t, cluster.Same(testkit.Folder(t, want), downloads))

	ctl(t, p, "export", "music/album", "--into", downloads).want(0)
	ctl(t, p, "import", downloads+"/album.car", "--copies", "1").want(0)

	// A script is not asked.
	ctl(t, p, "get", "music/album", "-o", downloads+"/", "--force").want(0)
	testkit.Check(t, cluster.Same(album, downloads))

	for _, path := range []string{p.Data, filepath.Dir(p.Data), p.Data + "/store", p.Data + "/identity.key"} {
		ctl(t, p, "get", "music/album", "-o", path, "--force").want(1, "refusing", "peerd data folder")
	}
	ctl(t, p, "export", "music/album", "-o", p.Data+"/swarm.key", "--force").want(1, "refusing", "peerd data folder")
}

func TestAFileGoesInsideAPathThatEndsInASlash(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	put(t, p, testkit.Folder(t, map[string]string{"one": "1"}), "--name", "album")
	dir := testkit.Folder(t, map[string]string{"notes": "n"})
	if out := ctl(t, p, "get", "album/one", "-o", dir+"/new/").want(0).stdout; out != dir+"/new/one\n" {
		t.Errorf("it printed %q", out)
	}
	ctl(t, p, "get", "album/one", "-o", dir+"/new/").want(1, "new/one already exists")
	ctl(t, p, "get", "album/one", "-o", dir+"/new/", "--force").want(0)
	ctl(t, p, "get", "album/one", "-o", dir+"/notes/", "--force").want(1, "not a directory")
	ctl(t, p, "get", "album", "-o", dir+"/copy/").want(0)
	testkit.Check(t, cluster.Same(testkit.Folder(t, map[string]string{"notes": "n", "new/one": "1", "copy/one": "1"}), dir))
}

// bindMount shows source, a file or a folder, at target until the test ends.
func bindMount(t *testing.T, source, target string) {
	needRoot(t)
	if err := unix.Mount(source, target, "", unix.MS_BIND, ""); err != nil {
		testkit.Unavailable(t, "cannot mount: "+err.Error())
	}
	t.Cleanup(func() { testkit.Check(t, unix.Unmount(target, 0)) })
}

func TestNoGetDeletesAcrossAMount(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	put(t, p, testkit.Folder(t, map[string]string{"one": "1"}), "--name", "album")
	precious := map[string]string{"thesis": "t", "sub/taxes": "t"}
	source, otherDisk := testkit.Folder(t, precious), memoryDisk(t, "size=1m")
	dir := testkit.Folder(t, map[string]string{
		"a/deep/bound/": "", "b/disk/": "", "c/file": "", ".peerd-0.lock": "", ".peerd-0.part/bound/": "", ".peerd-0.part/stale": "s",
	})
	bindMount(t, source, dir+"/a/deep/bound")
	bindMount(t, otherDisk, dir+"/b/disk")
	bindMount(t, source+"/thesis", dir+"/c/file")
	bindMount(t, source, dir+"/.peerd-0.part/bound")

	for target, mount := range map[string]string{"a": "a/deep/bound", "b": "b/disk", "c": "c/file"} {
		ctl(t, p, "get", "album", "-o", dir+"/"+target, "--force").want(1, "refusing", mount, "unmount")
	}
	ctl(t, p, "get", "album", "-o", dir+"/b/disk", "--force").want(1, "refusing", "mount point", "--into")
	ctl(t, p, "export", "album", "-o", dir+"/c/file", "--force").want(1, "refusing", "mount point", "-o -")
	ctl(t, p, "get", "album", "--into", dir+"/b/disk").want(0)

	ctl(t, p, "get", "album", "--into", dir).want(0) // this clears leftovers away
	if left, _ := os.ReadDir(dir + "/.peerd-0.part"); len(left) != 1 {
		t.Errorf("the leftover has %v, want only its mount point", left)
	}
	testkit.Check(t, cluster.Same(testkit.Folder(t, precious), source))
}

func TestAGetSaysWhatItHasReplacedButCouldNotDelete(t *testing.T) {
	t.Parallel()
	needRoot(t, "setpriv")
	p := add(t, newCluster(t))
	album := testkit.Folder(t, map[string]string{"one": "1"})
	out := testkit.Folder(t, map[string]string{"theirs/file": "f"})
	testkit.Check(t, os.Chown(out+"/theirs", 1234, -1))
	cmd := unprivileged(t, p.Ctl(t.Context(), "get", put(t, p, album), "-o", out, "--force"))
	run(t, cmd).want(1, out+" was replaced", ".peerd-0.part/theirs/file: permission denied", "by hand")
	testkit.Check(t, cluster.Same(album, out))
}

func TestNoGetReplacesAPeersKeysSettingsOrStoreWhereverTheyLie(t *testing.T) {
	t.Parallel()
	p := newCluster(t).New()
	disks := testkit.Folder(t, map[string]string{"fast/store/large": "->../../big/blocks", "big/blocks/": ""})
	testkit.Check(t, errors.Join(os.MkdirAll(p.Data, 0o700), os.Symlink(disks+"/fast/store", p.Data+"/store"), p.Start(t.Context())))
	lookalike := testkit.Folder(t, map[string]string{"2024/001.pack": "p", "journal": "j", "MANIFEST": "m", "large/": ""})
	put(t, p, lookalike, "--name", "album")
	held, err := putNamed(t, p, 1, 100<<10, 1) // it lies in a pack
	testkit.Check(t, err)
	refuse := func(path, cause string) {
		t.Helper()
		ctl(t, p, "get", "album", "-o", path, "--force").want(1, "refusing", cause)
	}
	refuse(disks+"/big", "peerd store")

	large := putSizes(t, p, 11, 1)
	blocks, _ := filepath.Glob(disks + "/big/blocks/*/*")
	for _, path := range append(blocks, filepath.Dir(blocks[0]), disks+"/big/blocks", disks+"/fast", p.Data+"/store/journal") {
		refuse(path, "peerd store")
	}
	checkAll(t, p, append(large, held))

	for _, name := range []string{"identity.key.old", "swarm.key.old.1", "config.toml"} {
		testkit.Check(t, os.WriteFile(p.Data+"/"+name, nil, 0o600))
		refuse(p.Data+"/"+name, "peerd data folder")
	}
	for _, name := range []string{"identity.key", "swarm.key", "network.json", "format"} {
		refuse(p.Data+"/"+name+".spare", "peerd data folder")
	}
	for _, path := range []string{lookalike, disks + "/big/album", p.Data + "/album"} {
		for range 2 {
			ctl(t, p, "get", "album", "-o", path, "--force").want(0)
		}
	}
}

func TestOnATerminalGetAsksBeforeItDeletesOtherThings(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	album := testkit.Folder(t, map[string]string{"disc/one": "1"})
	cid := put(t, p, album)
	mixed := map[string]string{"disc/one": "old", "disc/notes": "n"}
	for _, c := range []struct {
		before   map[string]string
		keys     string // empty if no question is due
		wantCode int
	}{
		{mixed, "n\n", 1},
		{mixed, "\n", 1},
		{mixed, "\x04", 1},
		{mixed, "\x03", 130},
		{mixed, "y\n", 0},
		{map[string]string{"disc/one": "old"}, "", 0},
	} {
		dir := testkit.Folder(t, c.before)
		terminal, tty, err := pty.Open()
		testkit.Check(t, errors.Join(err, pty.Setsize(tty, &pty.Winsize{Rows: 24, Cols: 80})))
		cmd := p.Ctl(t.Context(), "get", cid, "-o", dir, "--force")
		cmd.Stdin, cmd.Stderr, cmd.SysProcAttr = tty, tty, &syscall.SysProcAttr{Setsid: true, Setctty: true}
		wait := begin(t, cmd)
		tty.Close()
		var screen string
		for shown := bufio.NewReader(terminal); err == nil && !strings.HasSuffix(screen, "[y/N]"); {
			var more string
			more, err = shown.ReadString(']') // it ends with an error when the command does
			screen += more
		}
		if asked := strings.Contains(screen, "1 entry (disc/notes)"); asked != (c.keys != "") {
			t.Fatalf("before %q it showed %q", c.keys, screen)
		}
		_, _ = io.WriteString(terminal, c.keys) // the exit code shows whether they arrived
		wait().want(c.wantCode)
		terminal.Close()
		want := album
		if c.wantCode != 0 {
			want = testkit.Folder(t, c.before)
		}
		testkit.Check(t, cluster.Same(filepath.Dir(want), filepath.Dir(dir)))
	}
}

func TestTheLeftoverOfAKilledGetGoesAndThatOfARunningOneStays(t *testing.T) {
	t.Parallel()
	finish := make(chan struct{})
	p := mockDaemon(t, func(w http.ResponseWriter, r *http.Request) {
		out := tree.NewEncoder(w)
		err := errors.Join(out.Note([]byte(`{"start": {}}`)), out.Enter("", tree.Meta{}), out.File("first", tree.Meta{}, strings.NewReader("1")))
		err = errors.Join(err, out.Flush(), http.NewResponseController(w).Flush())
		if r.URL.Query().Get("ref") == "slow" {
			select {
			case <-finish:
			case <-r.Context().Done():
				return
			}
		}
		if err := errors.Join(err, out.Leave(), out.Note([]byte(`{"result": {}}`))); err != nil {
			t.Error(err)
		}
	})
	dir := t.TempDir()
	partial := func() []string {
		found, _ := filepath.Glob(dir + "/.peerd-*/first")
		return found
	}
	startSlow := func(name string) (*exec.Cmd, func() outcome) {
		before := len(partial())
		cmd := p.Ctl(t.Context(), "get", "slow", "-o", filepath.Join(dir, name))
		wait := begin(t, cmd)
		testkit.Eventually(t, func() error {
			if len(partial()) == before {
				return errors.New("nothing has been written")
			}
			return nil
		})
		return cmd, wait
	}
	_, waitRunning := startSlow("running")
	running := partial()
	killed, waitKilled := startSlow("killed")
	testkit.Check(t, killed.Process.Kill())
	waitKilled()

	ctl(t, p, "get", "quick", "-o", dir+"/next").want(0)
	if left := partial(); !slices.Equal(left, running) {
		t.Errorf("there are %q, want %q", left, running)
	}
	close(finish)
	waitRunning().want(0)
	testkit.Check(t, cluster.Same(testkit.Folder(t, map[string]string{"running/first": "1", "next/first": "1"}), dir))
}

func TestAPathForADescriptorGetsExactlyTheContent(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	cid := strings.TrimSpace(putText(t, p, "content").want(0).stdout)
	car := ctl(t, p, "export", cid).want(0).stdout
	dir := testkit.Folder(t, map[string]string{"link": "->/dev/stdout"})
	for script, want := range map[string]string{
		`"$0" get "$1" -o /dev/stdout | cat > out`:                 "content",
		`"$0" get "$1" -o /dev/fd/1 --json > out`:                  "content",
		`"$0" get "$1" -o /proc/self/fd/1 >> out`:                  "old content",
		`"$0" get "$1" -o link --force >> out && test -L link`:     "old content",
		`"$0" get "$1" -o /dev/fd/3 3>> out`:                       "old content",
		`"$0" get "$1" -o /dev/fd/3 3>&1 | cat > out`:              "content",
		`"$0" get "$1" -o /dev/stderr 2> out`:                      "content",
		`(printf a; "$0" get "$1" -o /dev/stdout; printf z) > out`: "acontentz",
		`"$0" export "$1" -o /dev/stdout | cat > out`:              car,
		`"$0" export "$1" -o /dev/fd/1 >> out`:                     "old " + car,
	} {
		testkit.Check(t, os.WriteFile(dir+"/out", []byte("old "), 0o644))
		cmd := exec.CommandContext(t.Context(), "sh", "-c", script, p.Peerctl, cid)
		cmd.Dir, cmd.Env = dir, p.Ctl(t.Context()).Env
		run(t, cmd).want(0)
		if got, _ := os.ReadFile(dir + "/out"); string(got) != want {
			t.Errorf("%s wrote %q", script, got)
		}
	}
	ctl(t, p, "get", cid, "-o", "/dev/fd/99").want(1, "bad file descriptor")
}

func TestHolesComeBackAsHoles(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	src := testkit.Folder(t, map[string]string{"image": ""})
	f, err := os.OpenFile(src+"/image", os.O_WRONLY, 0)
	testkit.Check(t, err)
	for _, at := range []int64{70 << 10, 300<<10 + 1, 9 << 20} {
		_, err := f.WriteAt(testkit.Bytes(1, 5000), at)
		testkit.Check(t, err)
	}
	testkit.Check(t, errors.Join(f.Truncate(16<<20+7), f.Close()))
	out := filepath.Join(t.TempDir(), "out")
	ctl(t, p, "get", put(t, p, src), "-o", out).want(0)
	testkit.Check(t, cluster.Same(src, out))
	if got, want := disk.Allocated(out+"/image"), disk.Allocated(src+"/image"); got > want {
		t.Errorf("it takes %d bytes, and the original %d", got, want)
	}
}

// drawEntry creates a random file, symlink or folder with a random mode and time.
func drawEntry(t *rapid.T, path string, depth int) {
	mode := rapid.OneOf(rapid.Uint32Range(0, 0o7777), rapid.SampledFrom([]uint32{0, 0o555, 0o1777, 0o2750})).Draw(t, "mode")
	kinds := []string{"folder", "file", "symlink"}
	if depth > 2 {
		kinds = kinds[1:]
	}
	kind := rapid.SampledFrom(kinds).Draw(t, "kind")
	var err error
	switch kind {
	case "symlink":
		err = os.Symlink("nowhere", path)
	case "file":
		mode &^= syscall.S_ISUID | syscall.S_ISGID // the manual says that a file does not get these back
		err = os.WriteFile(path, testkit.Bytes(1, rapid.SampledFrom([]int{0, 1, 5000, 1<<20 + 1}).Draw(t, "size")), 0o600)
	case "folder":
		err = os.Mkdir(path, 0o700)
		for i := range rapid.IntRange(0, 4).Draw(t, "entries") {
			drawEntry(t, fmt.Sprintf("%s/%d\xff", path, i), depth+1)
		}
	}
	if os.Geteuid() != 0 {
		mode |= 0o500 // only root can put what its owner may not read
	}
	if kind != "symlink" {
		err = errors.Join(err, syscall.Chmod(path, mode))
	}
	const year1906, year2400 = -2e9, 13569465600
	mtime := unix.Timespec{
		Sec:  rapid.OneOf(rapid.Int64Range(year1906, year2400), rapid.SampledFrom([]int64{0, -1, year2400})).Draw(t, "seconds"),
		Nsec: rapid.SampledFrom([]int64{0, 1, 999_999_999}).Draw(t, "nanoseconds"),
	}
	if err := errors.Join(err, unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{mtime, mtime}, unix.AT_SYMLINK_NOFOLLOW)); err != nil {
		t.Fatal(err)
	}
}

// modesAndTimes describes each entry of a tree in a line, and opens its folders
// up so that the test can remove them.
func modesAndTimes(top string) (lines []string, err error) {
	err = filepath.Walk(top, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		lines = append(lines, fmt.Sprintf("%q %v %v", strings.TrimPrefix(path, top), info.Mode(), info.ModTime()))
		if info.IsDir() {
			return os.Chmod(path, 0o700)
		}
		return nil
	})
	return lines, err
}

func TestWhatPreserveKeepsComesBackExactly(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	testkit.Property(t, testkit.Size(12, 200), func(r *rapid.T) {
		src, out := filepath.Join(t.TempDir(), "src"), filepath.Join(t.TempDir(), "out")
		drawEntry(r, src, 0)
		cid := put(t, p, src, "--preserve")
		umask := rapid.SampledFrom([]string{"022", "077", "000", "277"}).Draw(r, "umask")
		for range 2 { // the second get replaces the first
			cmd := exec.CommandContext(t.Context(), "sh", "-c", `umask $3; exec "$0" get "$1" -o "$2" --force`, p.Peerctl, cid, out, umask)
			cmd.Env = p.Ctl(t.Context()).Env
			run(t, unprivileged(t, cmd)).want(0)
		}
		want, wantErr := modesAndTimes(src)
		got, gotErr := modesAndTimes(out)
		if err := errors.Join(wantErr, gotErr, cluster.Same(src, out)); err != nil || !slices.Equal(got, want) {
			r.Fatalf("%v; got\n%s\nwant\n%s", err, strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
		if beside, _ := os.ReadDir(filepath.Dir(out)); len(beside) != 1 {
			r.Fatalf("the gets left %v", beside)
		}
	})
}
