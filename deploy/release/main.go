// Command release builds the archives, the Debian packages and their checksums.
// Run it from the top of a checkout: go run ./deploy/release
package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"peerd/internal/version"
)

var allTargets = []string{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64", "windows/amd64", "windows/arm64"}

// versionForm suits a file name, the linker's flags and dpkg.
var versionForm = regexp.MustCompile(`^[0-9][0-9A-Za-z.+-]*$`)

// release is one version's files.
type release struct {
	version, out string
	targets      []string
	// date is that of every entry, so that the same source gives the same bytes.
	date time.Time
	sums []byte
}

func main() {
	r := new(release)
	current, _, _ := strings.Cut(version.String(), "+")
	pflag.StringVar(&r.version, "version", current, "the release's `VERSION`")
	pflag.StringVar(&r.out, "out", "dist", "write to this `DIR`")
	pflag.StringSliceVar(&r.targets, "target", allTargets, "build only for this `OS/ARCH`; repeatable")
	pflag.Parse()
	r.version = strings.TrimPrefix(r.version, "v")
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := r.check(pflag.Args())
	if err == nil {
		err = r.build(ctx)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "release:", err)
		os.Exit(1)
	}
}

func (r *release) check(args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unexpected argument %q; see --help", args[0])
	}
	if !versionForm.MatchString(r.version) {
		return fmt.Errorf("%q is not a version such as 1.2.0 or 1.2.0-rc1", r.version)
	}
	for _, target := range r.targets {
		if !slices.Contains(allTargets, target) {
			return fmt.Errorf("there is no target %q; choose from %s", target, strings.Join(allTargets, ", "))
		}
	}
	if _, err := os.Stat("deploy/release"); err != nil {
		return errors.New("run this from the top of the checkout")
	}
	return nil
}

func (r *release) build(ctx context.Context) error {
	r.date = sourceDate(ctx)
	if err := os.MkdirAll(r.out, 0o755); err != nil {
		return err
	}
	for _, target := range r.targets {
		system, arch, _ := strings.Cut(target, "/")
		if err := r.buildFor(ctx, system, arch); err != nil {
			return fmt.Errorf("%s: %w", target, err)
		}
	}
	return r.write("SHA256SUMS", r.sums)
}

// sourceDate is SOURCE_DATE_EPOCH, or else that of the last commit, or else now.
func sourceDate(ctx context.Context) time.Time {
	commit, _ := exec.CommandContext(ctx, "git", "log", "-1", "--format=%ct").Output() // this need not be a clone
	for _, s := range []string{os.Getenv("SOURCE_DATE_EPOCH"), string(commit)} {
		if seconds, err := strconv.ParseInt(strings.TrimSpace(s), 10, 64); err == nil {
			return time.Unix(seconds, 0).UTC()
		}
	}
	return time.Now().Truncate(time.Second)
}

func (r *release) buildFor(ctx context.Context, system, arch string) error {
	programs, err := r.compile(ctx, system, arch)
	if err != nil {
		return err
	}
	manual, err := gather(os.DirFS("."), "README.md", "CONTRIBUTING.md", "LICENSE", "docs", "deploy/prometheus/alerts.yml", "deploy/grafana", "deploy/systemd")
	if err != nil {
		return err
	}
	name, pack, ext := fmt.Sprintf("peerd_%s_%s_%s", r.version, system, arch), tarball, ".tar.gz"
	if system == "windows" {
		pack, ext = zipped, ".zip"
	}
	archive, err := pack(under(name, slices.Concat(programs, manual)), r.date)
	if err == nil {
		err = r.write(name+ext, archive)
	}
	if err != nil || system != "linux" {
		return err
	}
	deb, err := r.debian(arch, programs, manual)
	if err != nil {
		return err
	}
	return r.write(fmt.Sprintf("peerd_%s_%s.deb", r.version, arch), deb)
}

func (r *release) compile(ctx context.Context, system, arch string) ([]entry, error) {
	dir, err := os.MkdirTemp("", "peerd-release")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	build := exec.CommandContext(ctx, "go", "build", "-trimpath", "-ldflags=-s -w -X peerd/internal/version.release="+r.version,
		"-o", dir+string(filepath.Separator), "./cmd/...")
	build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+system, "GOARCH="+arch), os.Stderr
	if err := build.Run(); err != nil {
		return nil, fmt.Errorf("go build: %w", err)
	}
	programs, err := gather(os.DirFS(dir), ".")
	return executable(programs), err
}

func (r *release) write(name string, content []byte) error {
	path := filepath.Join(r.out, name)
	if err := os.WriteFile(path, content, 0o644); err != nil {
		return err
	}
	r.sums = fmt.Appendf(r.sums, "%x  %s\n", sha256.Sum256(content), name)
	fmt.Println(path)
	return nil
}
