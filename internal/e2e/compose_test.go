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

	"peerd/internal/testkit"
)

// composeCommand returns whichever of the two Compose tools is installed.
func composeCommand(t *testing.T) []string {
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

// buildImage builds the Dockerfile's prebuilt target from static binaries.
func buildImage(t *testing.T, name string) {
	context := t.TempDir()
	run(t, exec.Command("cp", "-r", "../../Dockerfile", "../../LICENSE", "../../deploy", context)).want(0)
	build := exec.Command("go", "build", "-o", filepath.Join(context, "bin")+"/", "peerd/cmd/...")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	run(t, build).want(0)
	run(t, exec.Command("docker", "build", "--target", "prebuilt", "--tag", name, context)).want(0)
	t.Cleanup(func() { run(t, exec.Command("docker", "rmi", name)).want(0) })
}

func TestPutAndGetBetweenContainers(t *testing.T) {
	t.Parallel()
	tool, name := composeCommand(t), fmt.Sprintf("peerd-test-%d", os.Getpid())
	buildImage(t, name)
	compose := func(args ...string) *exec.Cmd {
		cmd := exec.Command(tool[0], slices.Concat(tool[1:], []string{"-f", "../../deploy/compose.yml", "-p", name}, args)...)
		cmd.Env = append(os.Environ(), "IMAGE="+name)
		return cmd
	}
	t.Cleanup(func() { run(t, compose("down", "--volumes")).want(0) })
	run(t, compose("up", "-d", "--no-build")).want(0)

	data := testkit.Bytes(1, 3<<20)
	putOnA := compose("exec", "-T", "a", "peerctl", "put", "-", "--copies", "1")
	putOnA.Stdin = bytes.NewReader(data)
	cid := strings.TrimSpace(run(t, putOnA).want(0).stdout)
	testkit.Eventually(t, func() error { return compose("exec", "-T", "c", "peerctl", "status").Run() })
	if got := run(t, compose("exec", "-T", "c", "peerctl", "get", cid, "-o", "-")).want(0).stdout; got != string(data) {
		t.Errorf("got %d bytes that differ from the %d put", len(got), len(data))
	}
}
