//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
)

const helloCID = "bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e"

func TestCommandsKeepTheirJSONAndExitCodes(t *testing.T) {
	t.Parallel()
	c := network(t, 2, "--capacity", "4MiB")
	a, b := c.Peers[0], c.Peers[1]
	ctl(t, b, "get", helloCID, "-o", "-").want(3, "not found", helloCID)

	piped := a.Ctl(t.Context(), "put", "-", "--json", "--copies", "1")
	piped.Stdin = strings.NewReader("hello world")
	if got := run(t, piped).want(0).objects("cid", "name", "size", "copies")[0]; got["cid"] != helloCID || got["name"] != "" || got["size"] != 11.0 {
		t.Errorf("put: %v", got)
	}
	if got := ctl(t, b, "get", " 'ipfs://"+helloCID+"'\n", "-o", "-", "--json").want(0, `"found_by":"walk"`).stdout; got != "hello world" {
		t.Errorf("get: %q", got)
	}
	for _, step := range []struct{ command, kind string }{{"status", "cache"}, {"pin " + helloCID, "pinned"}, {"unpin " + helloCID, "cache"}} {
		ctl(t, b, strings.Fields(step.command)...).want(0)
		if files := ctl(t, b, "files", "--json").want(0).objects("cid", "size", "kind"); len(files) != 1 || files[0]["kind"] != step.kind {
			t.Errorf("after %s: %v", step.command, files)
		}
	}
	ctl(t, b, "status", "--json").want(0).objects("id", "addrs", "http", "gateway", "neighbours", "used_bytes", "capacity_bytes", "policy")
	if peers := ctl(t, b, "peers", "--json").want(0).objects("id", "load", "degree"); len(peers) != 1 || peers[0]["id"] != a.Status.ID {
		t.Errorf("peers: %v", peers)
	}
	if ctl(t, b, "set", "policy", "Thermal: lambda=5").want(0); status(t, b).Policy != "thermal:lambda=5" {
		t.Errorf("policy: %s", status(t, b).Policy)
	}

	ctl(t, a, "put", testkit.File(t, 1, 40<<20)).want(5, "capacity")
	ctl(t, a, "put", "no-such-file").want(1, "no-such-file")
	ctl(t, a, "put").want(2, "usage")
	ctl(t, a, "put", ".", "--exclude", "[").want(2, "glob")
	ctl(t, a, "put", ".", "--copies", "0").want(2, "at least 1")
	ctl(t, a, "gte").want(2, `did you mean "get"`)
	ctl(t, a, "get", helloCID, "--froce").want(2, "--force")
	ctl(t, a, "get", helloCID[:40], "-o", "-").want(2, "not a valid CID")
	ctl(t, a, "get", helloCID+"/x", "-o", "-").want(3, "not a folder")
	ctl(t, a, "get", helloCID, "-o", "/dev/full").want(5, "no space")
	ctl(t, a, "unpin", "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku").want(3, "does not hold")
	ctl(t, a, "set", "policy", "hot").want(2, "thermal")
	ctl(t, a, "set", "listen", "x").want(2, "restart")
	ctl(t, a, "--data", t.TempDir(), "files").want(4, "no daemon")
	for args, phrase := range map[string]string{
		"--version": "peerctl version", "get --help": "Examples:", "completion bash": "complete", "__complete pin bafk": helloCID,
	} {
		if out := ctl(t, a, strings.Fields(args)...).want(0).stdout; !strings.Contains(out, phrase) {
			t.Errorf("%s: no %q in %q", args, phrase, out)
		}
	}
}

func TestWhateverAFileSystemHoldsComesBack(t *testing.T) {
	t.Parallel()
	entries := map[string]string{
		"empty": "", "hollow/": "", ".hidden": "h", "-rf": "dash", "a b ": "space", "new\nline": "nl", "\x1b[2J": "escape",
		"\xff\xfe": "not UTF-8", `back\slash`: "b", "é": "composed", "e\u0301": "decomposed", "CON": "c", "con": "C", "...": "dots",
		strings.Repeat("n", 255): "long", "dangling": "->nowhere", "out": "->/etc/passwd", "loop": "->loop", "up": "->..",
		strings.Repeat("d/", 300) + "end": "deep",
	}
	for i := range 6000 {
		entries[fmt.Sprintf("wide/file-number-%d", i)] = fmt.Sprint(i % 1000)
	}
	src := testkit.Folder(t, entries)
	c := network(t, 2)
	cid := put(t, c.Peers[0], src)
	for _, inside := range []string{"\xff\xfe", "a b ", "wide/file-number-5999", "dangling", ""} {
		get(t, c.Peers[1], cid+"/"+inside, filepath.Join(src, inside))
	}
}

func TestEntriesThatCannotBeStoredAreNamedAndSkipped(t *testing.T) {
	t.Parallel()
	kept := map[string]string{"good": "g"}
	src := testkit.Folder(t, map[string]string{"good": "g", "secret": "s", "locked/x": "x", "junk.o": "o"})
	socket, err := net.Listen("unix", filepath.Join(src, "s"))
	testkit.Check(t, err)
	defer socket.Close()
	testkit.Check(t, errors.Join(syscall.Mkfifo(filepath.Join(src, "pipe\x1b[31m"), 0o644), os.Chmod(src+"/secret", 0), os.Chmod(src+"/locked", 0)))
	defer os.Chmod(src+"/locked", 0o755) //nolint:errcheck // only so that the folder can be removed
	p := add(t, newCluster(t))
	cmd := p.Ctl(t.Context(), "put", src, "--exclude", "*.o", "--name", "bell\a\u009b")
	o := run(t, unprivileged(t, cmd)).want(6, "secret: permission denied", "locked: permission denied", "it is a socket", `pipe\x1b[31m`, "4 entries")
	get(t, p, strings.TrimSpace(o.stdout), testkit.Folder(t, kept))
	for _, out := range []string{o.stderr, ctl(t, p, "files").stdout, ctl(t, p, "files", "--json").stdout, p.Logged()} {
		if strings.ContainsAny(out, "\x1b\a\u009b") {
			t.Errorf("a control character got through: %q", out)
		}
	}
}

func TestGetNeverOverwritesUnaskedNorLeavesAPart(t *testing.T) {
	t.Parallel()
	c := network(t, 2, "--upload-limit", "1MiB")
	small, dir := testkit.File(t, 1, 10), t.TempDir()
	smallCID, largeCID := put(t, c.Peers[0], small), put(t, c.Peers[0], testkit.File(t, 2, 64<<20))
	inDir := func(args ...string) *exec.Cmd {
		cmd := c.Peers[1].Ctl(t.Context(), args...)
		cmd.Dir = dir
		return cmd
	}
	interrupted := inDir("get", largeCID)
	wait := begin(t, interrupted)
	awaitEntry(t, dir)
	testkit.Check(t, interrupted.Process.Signal(os.Interrupt))
	wait().want(130)
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Fatalf("left %v", left)
	}

	out := filepath.Join(dir, smallCID)
	testkit.Check(t, os.WriteFile(out, []byte("precious"), 0o600))
	run(t, inDir("get", smallCID)).want(1, "already exists", "--force")
	run(t, inDir("get", helloCID, "-o", out, "--force", "--timeout", "200ms")).want(3)
	if got, _ := os.ReadFile(out); string(got) != "precious" {
		t.Fatalf("the file now holds %q", got)
	}
	run(t, inDir("get", smallCID, "--force")).want(0)
	testkit.Check(t, cluster.Same(small, out))
}

func TestTheProgressBarShowsRateAndTimeLeftAndEndsFull(t *testing.T) {
	t.Parallel()
	c := network(t, 2, "--upload-limit", "4MiB")
	src := testkit.Folder(t, map[string]string{"a": string(testkit.Bytes(1, 8<<20))})
	onTerminal := func(p *cluster.Peer, args ...string) (stdout, screen string) {
		terminal, tty, err := pty.Open()
		testkit.Check(t, errors.Join(err, pty.Setsize(tty, &pty.Winsize{Rows: 24, Cols: 80})))
		defer terminal.Close()
		cmd := p.Ctl(t.Context(), args...)
		cmd.Stderr = tty
		wait := begin(t, cmd)
		tty.Close()
		var shown bytes.Buffer
		_, _ = io.Copy(&shown, terminal) // it ends with an error when the command does
		bars := regexp.MustCompile(`\d+%`).FindAllString(shown.String(), -1)
		if len(bars) == 0 || bars[len(bars)-1] != "100%" || !strings.Contains(shown.String(), "iB/s") {
			t.Errorf("%s showed %q", args[0], &shown)
		}
		return strings.TrimSpace(wait().want(0).stdout), shown.String()
	}
	cid, _ := onTerminal(c.Peers[0], "put", src, "--copies", "1")
	if _, screen := onTerminal(c.Peers[1], "get", cid, "-o", filepath.Join(t.TempDir(), "out")); !strings.Contains(screen, "s left") {
		t.Errorf("get showed %q", screen)
	}
	if o := ctl(t, c.Peers[0], "put", src, "--copies", "1").want(0); o.stderr != "" {
		t.Errorf("without a terminal: %q", o.stderr)
	}
}
