package cluster

import (
	"archive/zip"
	"bytes"
	"context"
	_ "embed" // for release1Commit
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"
)

// release1Commit has a file of its own because .ci/apidiff reads it too.
//
//go:embed release1.commit
var release1Commit string

// ErrNoHistory means that the source of release 1 is not at hand, as in a
// shallow clone or an unpacked archive.
var ErrNoHistory = errors.New("release 1 is not in the git history here")

// BuildRelease1 returns the commands of release 1, built from git history. The
// working folder must be inside the clone. A commit never changes, so they are
// built once and kept in the user's cache folder, for all test processes.
func BuildRelease1(ctx context.Context) (Binaries, error) {
	commit := strings.TrimSpace(release1Commit)
	source, err := archiveOf(ctx, commit)
	if err != nil {
		return Binaries{}, err
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return Binaries{}, err
	}
	cache = filepath.Join(cache, "peerd-tests")
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return Binaries{}, err
	}
	lock := flock.New(filepath.Join(cache, "lock"))
	if _, err := lock.TryLockContext(ctx, 100*time.Millisecond); err != nil {
		return Binaries{}, fmt.Errorf("wait for another build of release 1: %w", err)
	}
	defer lock.Close()

	dir := filepath.Join(cache, commit)
	if built, err := binariesIn(dir); err == nil {
		return built, nil
	}
	if err := buildArchive(ctx, source, dir); err != nil {
		return Binaries{}, fmt.Errorf("build release 1: %w", err)
	}
	return binariesIn(dir)
}

// archiveOf returns the whole tree of a commit.
func archiveOf(ctx context.Context, commit string) (*zip.Reader, error) {
	// Run in a subfolder, git would archive only that.
	top, err := exec.CommandContext(ctx, "git", "rev-parse", "--show-toplevel").Output()
	if err != nil {
		return nil, fmt.Errorf("%w: git rev-parse: %w", ErrNoHistory, err)
	}
	raw, err := exec.CommandContext(ctx, "git", "-C", strings.TrimSpace(string(top)), "archive", "--format=zip", "-0", commit).Output()
	if err != nil {
		return nil, fmt.Errorf("%w (a shallow clone needs `git fetch --unshallow`): git archive %s: %w", ErrNoHistory, commit, err)
	}
	return zip.NewReader(bytes.NewReader(raw), int64(len(raw)))
}

// buildArchive makes dir appear only once both commands are whole, so that an
// interrupted build is never taken for a finished one.
func buildArchive(ctx context.Context, source *zip.Reader, dir string) error {
	work := dir + ".tmp"
	if err := errors.Join(os.RemoveAll(work), os.RemoveAll(dir)); err != nil {
		return err
	}
	defer os.RemoveAll(work)
	if err := os.CopyFS(work, source); err != nil {
		return err
	}
	bin := filepath.Join(work, "bin")
	if _, err := buildFrom(ctx, work, bin, "-buildvcs=false"); err != nil {
		return err
	}
	return os.Rename(bin, dir)
}
