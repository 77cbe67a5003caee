// Package testkit has the helpers that tests in several packages share.
package testkit

import (
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"peerd/internal/lab/cluster"
)

// Patience is how long a test waits for what should come at once. It is no
// target, only the bound that turns a hang into a failure.
const Patience = 90 * time.Second

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until check returns nil, or fails with its last error.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	Check(t, cluster.Await(ctx, check))
}

// Random returns size bytes that depend only on seed.
func Random(seed uint64, size int64) io.Reader { return cluster.Random(seed, size) }

// Bytes is [Random] in memory.
func Bytes(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = io.ReadFull(Random(seed, int64(size)), data) // it cannot fail
	return data
}

// File writes [Random] bytes to a new file, and returns its path.
func File(t testing.TB, seed uint64, size int64) string {
	t.Helper()
	f, err := os.Create(filepath.Join(t.TempDir(), "file"+strconv.FormatUint(seed, 10)))
	Check(t, err)
	_, err = io.Copy(f, Random(seed, size))
	Check(t, err)
	Check(t, f.Close())
	return f.Name()
}

// Folder makes a new folder of files with the given contents. A name that ends
// in a slash is a folder, and a content that starts with "->" a symlink.
func Folder(t testing.TB, entries map[string]string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "folder")
	Check(t, os.Mkdir(dir, 0o755))
	for name, content := range entries {
		path := filepath.Join(dir, name)
		Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		if target, isLink := strings.CutPrefix(content, "->"); isLink {
			Check(t, os.Symlink(target, path))
		} else if strings.HasSuffix(name, "/") {
			Check(t, os.MkdirAll(path, 0o755))
		} else {
			Check(t, os.WriteFile(path, []byte(content), 0o644))
		}
	}
	return dir
}

// Fetch returns the status and the body of a GET.
func Fetch(t testing.TB, url string) (int, string) {
	t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: Patience}
	resp, err := client.Get(url)
	Check(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	Check(t, err)
	return resp.StatusCode, string(body)
}

// Metric adds up the series at hostPort that start with prefix; there must be one.
func Metric(t testing.TB, hostPort, prefix string) float64 {
	t.Helper()
	sum, err := cluster.Metric(t.Context(), hostPort, prefix)
	Check(t, err)
	return sum
}

// Need skips the test if a program is missing, except under CI, which installs them all.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			Unavailable(t, program+" is not installed")
		}
	}
}

// Unavailable skips the test for want of something, or under CI fails it.
func Unavailable(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
