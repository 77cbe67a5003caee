//go:build linux

package e2e

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
)

// TestEveryWayToInstall builds one release, for this machine, and shares what that compiles.
func TestEveryWayToInstall(t *testing.T) {
	slow(t)
	t.Parallel()
	const version = "9.8.7-rc1"
	dist, name := t.TempDir(), "peerd_"+version+"_linux_"+runtime.GOARCH
	succeed(t, checkout, "go", "run", "./deploy/release", "--version", version, "--target", "linux/"+runtime.GOARCH, "--out", dist)
	if checked := succeed(t, dist, "sha256sum", "--check", "SHA256SUMS"); strings.Count(checked, ": OK") != 2 {
		t.Errorf("the checksums cover:\n%s", checked)
	}
	bin := t.TempDir()
	succeed(t, bin, "tar", "-xf", filepath.Join(dist, name+".tar.gz"), "--strip-components=1", name+"/peerd", name+"/peerctl")

	t.Run("archive", func(t *testing.T) {
		binary, err := elf.Open(filepath.Join(bin, "peerd"))
		testkit.Check(t, err)
		defer binary.Close()
		if binary.Section(".interp") != nil {
			t.Error("the daemon is not static")
		}
		if got := succeed(t, bin, "./peerd", "--version"); !strings.Contains(got, version) {
			t.Errorf("the version is %q", got)
		}
		shareAFile(t, bin)
	})
	t.Run("package", func(t *testing.T) { testPackage(t, filepath.Join(dist, "peerd_"+version+"_"+runtime.GOARCH+".deb")) })
	t.Run("prebuilt image", func(t *testing.T) { testPrebuiltImage(t, bin) })
	t.Run("image from source", testImageFromSource)
	t.Run("clone", func(t *testing.T) {
		testkit.Need(t, "git")
		clone, installed := t.TempDir(), t.TempDir()
		succeed(t, "", "git", "clone", "--quiet", "file://"+succeed(t, checkout, "git", "rev-parse", "--show-toplevel"), clone)
		// These two settings only let it share the release's compiled packages.
		succeed(t, clone, "env", "GOBIN="+installed, "CGO_ENABLED=0", "go", "install", "-trimpath", "./cmd/...")
		testkit.Check(t, os.RemoveAll(clone))
		shareAFile(t, installed)
	})
}

func shareAFile(t *testing.T, bin string) {
	c := newCluster(t)
	c.Binaries = cluster.Binaries{Peerd: filepath.Join(bin, "peerd"), Peerctl: filepath.Join(bin, "peerctl")}
	first := add(t, c)
	second := add(t, c, "--join", invite(t, first))
	awaitNeighbours(t, second, 1)
	file := testkit.File(t, 1, 3<<20)
	get(t, second, put(t, first, file), file)
}

// testPackage has dpkg install it for real, on layers over this machine's
// folders that only the script sees, and in a network of its own.
func testPackage(t *testing.T, deb string) {
	testkit.Need(t, "dpkg", "unshare", "setpriv", "ip", "systemd-analyze")
	if os.Getuid() != 0 {
		testkit.Unavailable(t, "installing a package needs root")
	}
	script, err := filepath.Abs("testdata/package.sh")
	testkit.Check(t, err)
	cmd := exec.Command("unshare", "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "bash", script, deb)
	cmd.Dir = t.TempDir()
	if out := run(t, cmd).want(0).stdout; !strings.HasSuffix(out, "all done\n") {
		t.Errorf("the script ended early:\n%s", out)
	}
}
