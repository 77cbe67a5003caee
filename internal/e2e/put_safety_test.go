//go:build linux

package e2e

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/internal/local"
	"peerd/internal/tree"
)

// putText puts text from standard input, as one copy.
func putText(t *testing.T, p *cluster.Peer, text string, flags ...string) outcome {
	t.Helper()
	cmd := p.Ctl(t.Context(), append([]string{"put", "-", "--copies", "1"}, flags...)...)
	cmd.Stdin = strings.NewReader(text)
	return run(t, cmd)
}

func wantText(t *testing.T, p *cluster.Peer, ref, want string) {
	t.Helper()
	if got := ctl(t, p, "get", ref, "-o", "-").want(0).stdout; got != want {
		t.Fatalf("%s holds %.80q, want %.80q", ref, got, want)
	}
}

// unprivileged has a command obey permissions even when the test runs as root.
func unprivileged(t *testing.T, cmd *exec.Cmd) *exec.Cmd {
	if os.Geteuid() == 0 {
		testkit.Need(t, "setpriv")
		cmd.Args = append([]string{"setpriv", "--bounding-set", "-dac_override,-dac_read_search"}, cmd.Args...)
		cmd.Path, _ = exec.LookPath("setpriv")
	}
	return cmd
}

func TestCtrlCOnAPipelineNeverPublishesAFragment(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	putText(t, p, "good", "--name", "db").want(0)
	for try := range testkit.Size(24, 1000) {
		from, to, err := os.Pipe()
		testkit.Check(t, err)
		consumer := p.Ctl(t.Context(), "put", []string{"-", "/dev/stdin"}[try%2], "--name", "db", "--replace")
		consumer.Stdin, consumer.SysProcAttr = from, &syscall.SysProcAttr{Setpgid: true}
		wait := begin(t, consumer)
		// The kernel signals the newest member of a group first, so this order is the hard one.
		producer := exec.Command("sleep", "60")
		producer.Stdout, producer.SysProcAttr = to, &syscall.SysProcAttr{Setpgid: true, Pgid: consumer.Process.Pid}
		waitProducer := begin(t, producer)
		from.Close()
		_, err = to.Write(make([]byte, 128<<10)) // more than a pipe holds, so peerctl is reading by now
		testkit.Check(t, errors.Join(err, to.Close(), syscall.Kill(-consumer.Process.Pid, syscall.SIGINT)))
		wait().want(130, "nothing was put")
		waitProducer()
	}
	wantText(t, p, "db", "good")
	if files := ctl(t, p, "files", "--json").want(0).objects(); len(files) != 1 {
		t.Errorf("the peer holds %v", files)
	}
}

// mockDaemon serves a control socket with handler, and returns a peer for its commands.
func mockDaemon(t *testing.T, handler http.HandlerFunc) *cluster.Peer {
	p := &cluster.Peer{Binaries: binaries, Data: t.TempDir()}
	listener, err := local.Listen(p.Data)
	testkit.Check(t, err)
	server := &http.Server{Handler: handler}
	go server.Serve(listener) //nolint:errcheck // it ends with an error when it is closed
	t.Cleanup(func() { server.Close() })
	return p
}

func TestAnInterruptedPutSaysWhetherTheDaemonHasAllOfIt(t *testing.T) {
	t.Parallel()
	large, small := testkit.File(t, 1, 16<<20), testkit.File(t, 2, 100)
	for name, c := range map[string]struct {
		args  []string
		whole bool
	}{
		"early in a file":    {[]string{"put", large}, false},
		"early in a folder":  {[]string{"put", filepath.Dir(large)}, false},
		"early in an import": {[]string{"import", large}, false},
		"after a file":       {[]string{"put", small}, true},
		"after an import":    {[]string{"import", small}, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			reached, clientGone, bodyErr := make(chan struct{}), make(chan struct{}), make(chan error, 1)
			p := mockDaemon(t, func(_ http.ResponseWriter, r *http.Request) {
				if c.whole {
					_, _ = io.Copy(io.Discard, r.Body) // an error comes again below
				}
				close(reached)
				<-clientGone
				_, err := io.Copy(io.Discard, r.Body)
				bodyErr <- err
			})
			cmd := p.Ctl(t.Context(), c.args...)
			wait := begin(t, cmd)
			<-reached
			testkit.Check(t, cmd.Process.Signal(os.Interrupt))
			o := wait()
			close(clientGone)
			o.want(130, map[bool]string{false: "nothing was put", true: "its copies are on the way"}[c.whole])
			if err := <-bodyErr; (err == nil) != c.whole {
				t.Errorf("the body ended with %v", err)
			}
		})
	}
}

func TestAnEmptyPipeReplacesNothing(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	good := strings.TrimSpace(putText(t, p, "good", "--name", "db").want(0).stdout)
	for _, name := range []string{"db", "/db/"} {
		putText(t, p, "", "--name", name, "--replace").want(1, "empty", "keeps its old content", "--allow-empty")
	}
	wantText(t, p, "db", "good")

	// With nothing to lose it is put: under a new name, and again under what is then an empty one.
	for range 2 {
		putText(t, p, "", "--name", "errors", "--replace").want(0)
		wantText(t, p, "errors", "")
	}

	putText(t, p, "", "--name", "db").want(0, "the input is empty", good)
	wantText(t, p, good, "good")
	putText(t, p, "good", "--name", "db").want(0)
	putText(t, p, "", "--name", "db", "--replace", "--allow-empty").want(0, "withdrawn")
	wantText(t, p, "db", "")
}

func TestACommandsOutputIsPutOnlyIfItSucceeds(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t), "--capacity", "4MiB")
	dir := testkit.Folder(t, map[string]string{"-oddfile": "odd", "date": "a file", "script": "#!/bin/sh\n", "plain.sh": "#!/bin/sh\ndate"})
	testkit.Check(t, os.Chmod(filepath.Join(dir, "script"), 0o755))
	putIn := func(args ...string) outcome {
		cmd := p.Ctl(t.Context(), append([]string{"put", "--copies", "1"}, args...)...)
		cmd.Dir, cmd.Stdin = dir, strings.NewReader("input")
		return run(t, cmd)
	}
	replace := func(command ...string) outcome {
		return putIn(append([]string{"--name", "db", "--replace", "--"}, command...)...)
	}
	replace("sh", "-c", "printf good; echo warning >&2").want(0, "warning")
	replace("false").want(1, "false failed", "nothing was put")
	replace("sh", "-c", "echo part; exit 3").want(1, "exit status 3")
	replace("sh", "-c", "echo part; exec >&-; sleep 0.1; kill -9 $$").want(1, "killed")
	replace("no-such-program", "x").want(1, "cannot run no-such-program")
	replace("no-such-file").want(1, "no-such-file")
	replace("cat", "/dev/urandom").want(5)
	replace("true").want(1, "empty", "keeps its old content", "--allow-empty")
	replace("sh", "-c", "false | cat").want(1, "empty", "keeps its old content")
	wantText(t, p, "db", "good")

	for word, want := range map[string]string{"cat": "input", "-": "input", "./date": "a file"} {
		replace(word).want(0)
		wantText(t, p, "db", want)
	}
	// A file after -- is put itself, but withdraws nothing if it may have been meant to run.
	for word, want := range map[string]string{"date": "a file", "./script": "#!/bin/sh\n", "script": "#!/bin/sh\n", "./plain.sh": "#!/bin/sh\ndate"} {
		dump := strings.TrimSpace(replace("printf", "dump").want(0, "is withdrawn").stdout)
		replace(word).want(0, "-- env", dump+", is kept", "meant as a command")
		wantText(t, p, "db", want)
		wantText(t, p, dump, "dump")
	}
	putIn("--name", "db", "--replace", "--allow-empty", "--", "true").want(0, "is withdrawn")
	wantText(t, p, "db", "")
	putIn("--", "-oddfile").want(0)
	wantText(t, p, "./-oddfile", "odd")
	putIn("--", "./script", "date").want(2, "usage")
	putIn("--", "true").want(1, "cannot read true")
}

// The mock daemon changes the file when it has read the start of it, so that the
// change always comes in the middle of the put.
func TestAFileThatChangesWhileItIsReadIsNamed(t *testing.T) {
	t.Parallel()
	const size = 24 << 20
	overwrite := func(path string) error {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = f.WriteAt([]byte("new"), size-3)
		return errors.Join(err, f.Close())
	}
	written := time.Unix(1e9, 0)
	for name, change := range map[string]func(path string) error{
		"overwritten":     overwrite,
		"time put back":   func(path string) error { return errors.Join(overwrite(path), os.Chtimes(path, written, written)) },
		"grown":           func(path string) error { return os.Truncate(path, size+1) },
		"shrunk":          func(path string) error { return os.Truncate(path, 10<<20) },
		"replaced":        func(path string) error { return errors.Join(os.Remove(path), os.WriteFile(path, nil, 0o644)) },
		"standard input":  overwrite,
		"inside a folder": overwrite,
	} {
		path := filepath.Join(t.TempDir(), "db.bin")
		testkit.Check(t, errors.Join(os.WriteFile(path, nil, 0o644), os.Truncate(path, size), os.Chtimes(path, written, written)))
		p := mockDaemon(t, func(w http.ResponseWriter, r *http.Request) {
			body := bufio.NewReader(r.Body)
			_, err := body.Peek(100)
			err = errors.Join(err, change(path), tree.NewDecoder(body, nil).Decode(tree.Discard{}))
			_, endErr := io.Copy(io.Discard, body)
			if err := errors.Join(err, endErr); err != nil || r.Trailer.Get("Peerd-Keep-Previous") != "true" {
				t.Errorf("%s: the body ended with %v and %v", name, err, r.Trailer)
			}
			fmt.Fprint(w, `{"cid": "new", "name": "db", "previous": "old"}`)
		})
		arg, shown := path, path
		if name == "inside a folder" {
			arg = filepath.Dir(path)
		}
		if name == "standard input" {
			arg, shown = "-", "/dev/stdin"
		}
		cmd := p.Ctl(t.Context(), "put", arg, "--name", "db", "--replace", "--json")
		input, err := os.Open(path)
		testkit.Check(t, err)
		cmd.Stdin = input
		run(t, cmd).want(6, shown+" changed while it was read", "old, is kept").objects("cid", "changed", "kept_because")
		input.Close()
	}
}

// Bytes that wait in the socket must not be the file's own pages, or a write
// after peerctl's last look at the file would still get into the content.
func TestAWriteAfterAFileWasReadDoesNotGetIn(t *testing.T) {
	t.Parallel()
	const size = 16 << 20
	path := testkit.File(t, 1, size)
	var stream bytes.Buffer
	p := mockDaemon(t, func(w http.ResponseWriter, r *http.Request) {
		_, err := io.CopyN(&stream, r.Body, size-64<<10)
		f, openErr := os.OpenFile(path, os.O_WRONLY, 0)
		_, writeErr := f.WriteAt([]byte("a late write"), size-100)
		_, endErr := io.Copy(&stream, r.Body)
		if err := errors.Join(err, openErr, writeErr, f.Close(), endErr); err != nil {
			t.Error(err)
		}
		fmt.Fprintf(w, `{"cid": "late write: %v"}`, bytes.Contains(stream.Bytes(), []byte("a late write")))
	})
	o := ctl(t, p, "put", path)
	unharmed := o.code == 0 && o.stdout == "late write: false\n"
	if !unharmed {
		o.want(6, "changed while it was read")
	}
}

func TestAnIncompleteFolderDoesNotWithdrawAWholeOne(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	src := testkit.Folder(t, map[string]string{"a": "a", "b": "b"})
	whole := put(t, p, src)
	testkit.Check(t, os.Chmod(src+"/b", 0))
	run(t, unprivileged(t, p.Ctl(t.Context(), "put", src, "--replace", "--copies", "1"))).want(6, whole+", is kept", "could not be read")
	if got := kind(t, p, whole); got != "pinned" {
		t.Errorf("the whole folder is now %q", got)
	}

	// No version of a folder has its pipes, so they are no reason to keep one.
	testkit.Check(t, errors.Join(os.Chmod(src+"/b", 0o644), syscall.Mkfifo(src+"/pipe", 0o644)))
	ctl(t, p, "put", src, "--replace", "--copies", "1").want(6, "is withdrawn")
}

func TestAPeersKeysAreNeverPut(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	kept := map[string]string{"notes": "n", "ipfs/swarm.key": "another program's", "backup/": "", "share/": ""}
	home := testkit.Folder(t, kept)
	other := &cluster.Peer{Binaries: binaries, Data: filepath.Join(home, "share", "peerd"), Log: filepath.Join(t.TempDir(), "log")}
	testkit.Check(t, errors.Join(other.Start(t.Context()), other.Stop()))
	keys := testkit.Folder(t, map[string]string{"identity.key": "i", "swarm.key": "s"})
	testkit.Check(t, os.Rename(keys, filepath.Join(home, "backup", "keys")))

	o := ctl(t, p, "put", home, "--copies", "1").want(6, other.Data+": it is a peerd data folder", "backup/keys")
	get(t, p, strings.TrimSpace(o.stdout), testkit.Folder(t, kept))
	ctl(t, p, "put", home, "--copies", "1", "--exclude", "share/peerd", "--exclude", "keys").want(0)

	link := filepath.Join(t.TempDir(), "link")
	testkit.Check(t, errors.Join(os.Symlink(p.Data, link), os.WriteFile(p.Data+"/config.toml", nil, 0o600)))
	ctl(t, p, "ui").want(0)
	for _, path := range []string{p.Data, link + "/", p.Data + "/store/..", p.Data + "/identity.key", link + "/swarm.key", p.Data + "/dashboard.token"} {
		ctl(t, p, "put", path, "--name", "x").want(1, "refusing", "secret keys")
	}
	put(t, p, p.Data+"/config.toml")
}

func TestAFolderWithNothingInItWithdrawsNoContentUnlessAllowed(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	full, unmounted := testkit.Folder(t, map[string]string{"a": "a"}), t.TempDir()
	old := put(t, p, full, "--name", "photos")
	ctl(t, p, "put", unmounted, "--name", "photos", "--replace").want(0, old+", is kept, since the new content is empty")
	get(t, p, old, full)
	put(t, p, full, "--name", "photos")
	ctl(t, p, "put", unmounted, "--name", "photos", "--replace", "--allow-empty").want(0, "is withdrawn")
}

func TestADaemonOfRelease1IsNeverAskedToWithdrawWhatIsReplaced(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.Peerd = testkit.Release1(t).Peerd
	p := add(t, c)
	full := testkit.Folder(t, map[string]string{"a": "a"})
	old := put(t, p, full, "--name", "photos")
	ctl(t, p, "put", t.TempDir(), "--name", "photos", "--replace").want(0, old+", is kept, since the new content is empty")
	get(t, p, old, full)

	good := strings.TrimSpace(putText(t, p, "good", "--name", "db").want(0).stdout)
	ctl(t, p, "put", "--name", "db", "--replace", "--", "sh", "-c", "echo part; false").want(1, "nothing was put")
	putText(t, p, "", "--name", "db", "--replace").want(1, "keeps its old content")
	putText(t, p, "new", "--name", "db", "--replace").want(0, good+", is kept", "restart peerd")
	wantText(t, p, "db", "new")
	wantText(t, p, good, "good")
}
