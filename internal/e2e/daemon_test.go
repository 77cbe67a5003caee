//go:build linux

package e2e

import (
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestAFirstStartUsesTheUsersDataFolderAndSaysHowToInvite(t *testing.T) {
	t.Parallel()
	home := t.TempDir()
	// The environment only keeps the test on loopback.
	env := []string{"HOME=" + home, "PEERD_LISTEN=/ip4/127.0.0.1/tcp/0", "PEERD_HTTP=127.0.0.1:0", "PEERD_LOG_FORMAT=json"}
	daemon := exec.Command(binaries.Peerd)
	daemon.Env = env
	wait := begin(t, daemon)
	testkit.Eventually(t, func() error {
		cmd := exec.Command(binaries.Peerctl, "invite")
		cmd.Env = env
		return cmd.Run()
	})
	testkit.Check(t, daemon.Process.Signal(os.Interrupt))
	for line := range strings.Lines(wait().want(0, "new private network", "peerctl invite", "stopped").stderr) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %s", line)
		}
	}
	for _, name := range []string{"swarm.key", "identity.key"} {
		if info, err := os.Stat(filepath.Join(home, ".local/share/peerd", name)); err != nil || info.Mode() != 0o600 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
}

func TestAStartThatCannotWorkIsRefusedWithItsCause(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first, second := add(t, c), c.New()
	port, _, _ := strings.Cut(first.Status.Addrs[0], "/p2p/")
	run(t, first.Daemon()).want(1, "already running")
	run(t, second.Daemon("--listen", "/ip4/127.0.0.1/tcp/0", "--listen", port)).want(1, port, "already in use", "--listen")
	run(t, second.Daemon("--http", first.Status.HTTP)).want(1, "already in use", "--http")
	run(t, second.Daemon("--capacty", "1GB")).want(2, "did you mean --capacity")
	run(t, second.Daemon("--capacity", "1,5GB")).want(2, "ambiguous")
	run(t, second.Daemon("--policy", "hot")).want(2, "thermal")
	run(t, second.Daemon("--join", invite(t, first)[:60])).want(2, "cut short")
	run(t, second.Daemon("--join", invite(t, first), "--open")).want(2, "private network")
	run(t, second.Daemon("status")).want(2, "peerctl")

	testkit.Check(t, second.Start(t.Context(), "--join", " \""+invite(t, first)+"\"\r\n"))
	awaitNeighbours(t, second, 1)
}

func TestAPutThatReturnedSurvivesAKillAndOneThatDidNotLeavesNothing(t *testing.T) {
	t.Parallel()
	p, input := add(t, newCluster(t)), testkit.File(t, 1, 5<<20)
	cid := put(t, p, input)
	used := status(t, p).UsedBytes

	r, w := io.Pipe()
	unfinished := p.Ctl(t.Context(), "put", "-")
	unfinished.Stdin = r
	wait := begin(t, unfinished)
	_, err := io.Copy(w, testkit.Random(2, 40<<20))
	testkit.Check(t, err)
	if status(t, p).UsedBytes == used {
		t.Fatal("the second put has stored nothing yet")
	}
	p.Kill()
	w.Close()
	wait().want(1, "the daemon stopped")
	ctl(t, p, "status").want(4, "no daemon")

	testkit.Check(t, p.Start(t.Context()))
	if get(t, p, cid, input); status(t, p).UsedBytes != used {
		t.Errorf("%d bytes are used, want %d", status(t, p).UsedBytes, used)
	}
}

func TestACleanStopIsToldToAPutThatWaitsForInput(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	r, w := io.Pipe()
	unfinished := p.Ctl(t.Context(), "put", "-", "--name", "half")
	unfinished.Stdin = r
	wait := begin(t, unfinished)
	_, err := io.Copy(w, testkit.Random(1, 8<<20))
	testkit.Check(t, err)
	testkit.Check(t, p.Stop())
	w.Close()
	wait().want(1, "the daemon is stopping")

	testkit.Check(t, p.Start(t.Context()))
	if used := status(t, p).UsedBytes; used != 0 {
		t.Errorf("%d bytes of the put are left", used)
	}
}

func TestSIGTERMEndsADaemonInTheMiddleOfAGet(t *testing.T) {
	t.Parallel()
	c := network(t, 2, "--upload-limit", "1MiB")
	cid, dir := put(t, c.Peers[0], testkit.File(t, 1, 64<<20)), t.TempDir()
	wait := begin(t, c.Peers[1].Ctl(t.Context(), "get", cid, "-o", filepath.Join(dir, "out")))
	awaitEntry(t, dir)
	testkit.Check(t, c.Peers[1].Stop())
	wait().want(1, "the daemon is stopping")
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

func awaitEntry(t *testing.T, dir string) {
	testkit.Eventually(t, func() error {
		if entries, _ := os.ReadDir(dir); len(entries) == 0 {
			return errors.New("nothing has been written")
		}
		return nil
	})
}
