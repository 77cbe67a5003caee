//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

const checkout = "../.."

// slow skips a test that needs Docker, a build from source or a whole workload, except in CI and long runs.
func slow(t *testing.T) {
	t.Helper()
	if testkit.Heavy(t); os.Getenv("CI") == "" && !testkit.Long() {
		t.Skip("it runs with CI=true or PEERD_LONG=1")
	}
}

// composeCommand returns whichever of the two Compose tools is installed.
func composeCommand(t *testing.T) []string {
	slow(t)
	testkit.Need(t, "docker")
	if err := exec.Command("docker", "info").Run(); err != nil {
		testkit.Unavailable(t, "no Docker engine answers")
	}
	if exec.Command("docker", "compose", "version").Run() == nil {
		return []string{"docker", "compose"}
	}
	testkit.Need(t, "docker-compose")
	return []string{"docker-compose"}
}

// succeed runs a command in a folder, and returns its output.
func succeed(t *testing.T, dir string, args ...string) string {
	t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir = dir
	return strings.TrimSpace(run(t, cmd).want(0).stdout)
}

func docker(t *testing.T, args ...string) string {
	t.Helper()
	return succeed(t, "", append([]string{"docker"}, args...)...)
}

// imageName returns a name for an image, which goes at the test's end.
func imageName(t *testing.T, kind string) string {
	name := fmt.Sprintf("peerd-test-%d-%s", os.Getpid(), kind)
	t.Cleanup(func() { _ = exec.Command("docker", "rmi", "--force", name).Run() }) // it may never have been made
	return name
}

// buildImage also removes the earlier stages, which a builder without BuildKit leaves behind.
func buildImage(t *testing.T, kind, context string, flags ...string) string {
	name := imageName(t, kind)
	log := docker(t, slices.Concat([]string{"build", "--force-rm", "--network", "none", "--tag", name}, flags, []string{context})...)
	t.Cleanup(func() {
		docker(t, "rmi", name)
		for line := range strings.Lines(log) {
			if id, made := strings.CutPrefix(strings.TrimSpace(line), "---> "); made && len(id) == 12 &&
				exec.Command("docker", "image", "inspect", "--format", "{{index .RepoTags 0}}", id).Run() != nil {
				_ = exec.Command("docker", "rmi", id).Run() // it is gone, or goes with its last child
			}
		}
	})
	return name
}

func testPrebuiltImage(t *testing.T, bin string) {
	tool, context := composeCommand(t), t.TempDir()
	succeed(t, checkout, "cp", "-r", "Dockerfile", ".dockerignore", "LICENSE", "deploy", context)
	succeed(t, "", "cp", "-r", bin, filepath.Join(context, "bin"))
	name := buildImage(t, "prebuilt", context, "--target", "prebuilt")
	checkImage(t, name)

	compose := func(args ...string) *exec.Cmd {
		cmd := exec.Command(tool[0], slices.Concat(tool[1:], []string{"-f", checkout + "/deploy/compose.yml", "-p", name}, args)...)
		cmd.Env = append(os.Environ(), "IMAGE="+name)
		return cmd
	}
	t.Cleanup(func() { run(t, compose("down", "--volumes")).want(0) })
	run(t, compose("up", "-d")).want(0)
	data := testkit.Bytes(1, 3<<20)
	putOnA := compose("exec", "-T", "a", "peerctl", "put", "-", "--copies", "1")
	putOnA.Stdin = bytes.NewReader(data)
	cid := strings.TrimSpace(run(t, putOnA).want(0).stdout)
	testkit.Eventually(t, func() error { return compose("exec", "-T", "c", "peerctl", "status").Run() })
	if got := run(t, compose("exec", "-T", "c", "peerctl", "get", cid, "-o", "-")).want(0).stdout; got != string(data) {
		t.Errorf("got %d bytes that differ from the %d put", len(got), len(data))
	}
}

func testImageFromSource(t *testing.T) {
	composeCommand(t)
	checkImage(t, buildImage(t, "source", checkout, "--build-arg", "BUILDER="+importBuilder(t)))
}

// checkImage wants a peer that is not root, turns healthy, and keeps its files in a volume.
func checkImage(t *testing.T, image string) {
	first := docker(t, "run", "--detach", "--network", "none", "--read-only", "--cap-drop", "ALL", "--health-interval", "500ms", image)
	t.Cleanup(func() { docker(t, "rm", "--force", "--volumes", first) })
	awaitHealth := func(container string) {
		testkit.Eventually(t, func() error {
			if health := docker(t, "inspect", "--format", "{{.State.Health.Status}}", container); health != "healthy" {
				return fmt.Errorf("the container is %s", health)
			}
			return nil
		})
	}
	awaitHealth(first)
	status, err := os.ReadFile("/proc/" + docker(t, "inspect", "--format", "{{.State.Pid}}", first) + "/status")
	if testkit.Check(t, err); !strings.Contains(string(status), "Uid:\t65532\t65532") {
		t.Errorf("the peer does not run as 65532:\n%s", status)
	}
	cid := docker(t, "exec", first, "peerctl", "put", "/peerd/LICENSE", "--copies", "1")
	docker(t, "stop", first)
	if code := docker(t, "inspect", "--format", "{{.State.ExitCode}}", first); code != "0" {
		t.Errorf("a stop ended the peer with %s", code)
	}

	second := docker(t, "run", "--detach", "--network", "none", "--volumes-from", first, "--health-interval", "500ms", image)
	t.Cleanup(func() { docker(t, "rm", "--force", second) })
	awaitHealth(second)
	if got, want := docker(t, "exec", second, "peerctl", "get", cid, "-o", "-"), succeed(t, checkout, "cat", "LICENSE"); got != want {
		t.Errorf("a new container on the same volume has %q", got)
	}
}
