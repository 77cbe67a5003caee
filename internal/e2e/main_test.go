//go:build linux

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

var binaries cluster.Binaries

func TestMain(m *testing.M) {
	testkit.Overlap()
	dir, err := os.MkdirTemp("", "peerd-e2e")
	if err == nil {
		err = os.Chmod(dir, 0o755) // some tests run them as another user
	}
	var flags []string
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		flags = append(flags, "-race") // a daemon that has raced exits with an error
		os.Setenv("GORACE", "atexit_sleep_ms=0")
	}
	if err == nil {
		binaries, err = cluster.Build(context.Background(), dir, flags...)
	}
	code := 1
	if err == nil {
		code = m.Run()
	} else {
		fmt.Fprintln(os.Stderr, err)
	}
	os.RemoveAll(dir)
	os.Exit(code)
}

// newCluster also checks, at the test's end, that every peer stops cleanly on SIGTERM.
func newCluster(t testing.TB) *cluster.Cluster {
	c := &cluster.Cluster{Binaries: binaries, Dir: t.TempDir()}
	t.Cleanup(func() {
		if err := c.Stop(); err != nil {
			t.Error(err)
		}
		for _, p := range c.Peers {
			if log := p.Logged(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic:") {
				t.Errorf("%s logged:\n%s", p.Name, log)
			} else if warnings := regexp.MustCompile(`.*level=(WARN|ERROR).*`).FindAllString(log, 10); t.Failed() && warnings != nil {
				t.Logf("%s logged:\n%s", p.Name, strings.Join(warnings, "\n"))
			}
		}
	})
	return c
}

func add(t testing.TB, c *cluster.Cluster, flags ...string) *cluster.Peer {
	t.Helper()
	p, err := c.Add(t.Context(), flags...)
	testkit.Check(t, err)
	return p
}

func invite(t testing.TB, p *cluster.Peer) string {
	t.Helper()
	return strings.TrimSpace(ctl(t, p, "invite").want(0).stdout)
}

// network starts n peers with the same flags, joined by one invite.
func network(t testing.TB, n int, flags ...string) *cluster.Cluster {
	t.Helper()
	c := newCluster(t)
	word := invite(t, add(t, c, flags...))
	for len(c.Peers) < n {
		add(t, c, append([]string{"--join", word}, flags...)...)
	}
	for _, p := range c.Peers {
		awaitNeighbours(t, p, min(n-1, 2))
	}
	return c
}

func status(t testing.TB, p *cluster.Peer) control.Status {
	t.Helper()
	s, err := p.Client.Status(t.Context())
	testkit.Check(t, err)
	return s
}

func awaitNeighbours(t testing.TB, p *cluster.Peer, least int) {
	t.Helper()
	testkit.Eventually(t, func() error {
		if n := status(t, p).Neighbours; n < least {
			return fmt.Errorf("%s has %d neighbours, want %d", p.Name, n, least)
		}
		return nil
	})
}

// kind is empty if the peer does not hold the file.
func kind(t testing.TB, p *cluster.Peer, cid string) string {
	t.Helper()
	files, err := p.Client.Files(t.Context())
	testkit.Check(t, err)
	if i := slices.IndexFunc(files, func(f control.File) bool { return f.CID == cid }); i >= 0 {
		return files[i].Kind
	}
	return ""
}

// outcome is how a command ended.
type outcome struct {
	t              testing.TB
	args           []string
	stdout, stderr string
	code           int
}

func run(t testing.TB, cmd *exec.Cmd) outcome {
	t.Helper()
	return begin(t, cmd)()
}

// begin starts a command, and returns what waits for it.
func begin(t testing.TB, cmd *exec.Cmd) func() outcome {
	t.Helper()
	var stdout, stderr bytes.Buffer
	if cmd.Stdout == nil {
		cmd.Stdout = &stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &stderr
	}
	testkit.Check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	return func() outcome {
		t.Helper()
		if err := cmd.Wait(); !errors.As(err, new(*exec.ExitError)) {
			testkit.Check(t, err)
		}
		return outcome{t, cmd.Args, stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
	}
}

func ctl(t testing.TB, p *cluster.Peer, args ...string) outcome {
	t.Helper()
	return run(t, p.Ctl(t.Context(), args...))
}

// want checks the exit code, and that standard error mentions each phrase.
func (o outcome) want(code int, phrases ...string) outcome {
	o.t.Helper()
	if o.code != code || slices.ContainsFunc(phrases, func(s string) bool { return !strings.Contains(o.stderr, s) }) {
		o.t.Fatalf("%q: exit %d, want %d and %q\n%s%s", o.args, o.code, code, phrases, o.stdout, o.stderr)
	}
	return o
}

// objects decodes the output by the field names that scripts rely on.
func (o outcome) objects(fields ...string) (list []map[string]any) {
	o.t.Helper()
	for line := range strings.Lines(o.stdout) {
		var object map[string]any
		testkit.Check(o.t, json.Unmarshal([]byte(line), &object))
		for _, field := range fields {
			if _, ok := object[field]; !ok {
				o.t.Fatalf("%q: no %q in %s", o.args, field, line)
			}
		}
		list = append(list, object)
	}
	return list
}

// put makes one copy, and returns the CID.
func put(t testing.TB, p *cluster.Peer, path string, flags ...string) string {
	t.Helper()
	return strings.TrimSpace(ctl(t, p, append([]string{"put", path, "--copies", "1"}, flags...)...).want(0).stdout)
}

// get checks that ref comes back as the same tree as original.
func get(t testing.TB, p *cluster.Peer, ref, original string) map[string]any {
	t.Helper()
	out := filepath.Join(t.TempDir(), "out")
	result := ctl(t, p, "get", ref, "-o", out, "--json").want(0).objects("cid", "size", "found_by", "hops", "sources")[0]
	testkit.Check(t, errors.Join(cluster.Same(original, out), os.RemoveAll(out)))
	return result
}

func goSource(t testing.TB) string {
	dir, err := filepath.EvalSymlinks(filepath.Join(strings.TrimSpace(run(t, exec.Command("go", "env", "GOROOT")).want(0).stdout), "src"))
	testkit.Check(t, err)
	return dir
}
