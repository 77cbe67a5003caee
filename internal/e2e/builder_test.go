//go:build linux

package e2e

import (
	"encoding/json"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

// importBuilder makes a builder image from this machine's toolchain, with the
// modules that a build would download. It also has what the machine has compiled
// of those, so that the image's build compiles only the project.
func importBuilder(t *testing.T) string {
	env := strings.Split(succeed(t, "", "go", "env", "GOROOT", "GOMODCACHE", "GOCACHE"), "\n")
	root, err := filepath.EvalSymlinks(env[0])
	testkit.Check(t, err)
	modules, cache := env[1], env[2]
	files := filesIn(t, root, func(path string) bool {
		rel := strings.TrimPrefix(path, root)
		return !strings.HasSuffix(rel, "_test.go") && !strings.Contains(rel, "/testdata/") &&
			!slices.ContainsFunc([]string{"/src/cmd/", "/test/", "/api/", "/doc/"}, func(s string) bool { return strings.HasPrefix(rel, s) })
	})
	files = append(files, filesIn(t, filepath.Join(modules, "cache/download"), func(path string) bool { return strings.HasSuffix(path, ".mod") })...)
	for _, m := range goJSON[struct{ Info, Zip, Dir string }](t, "mod", "download", "-json") {
		files = append(files, m.Info, m.Zip, m.Zip+"hash", m.Dir)
	}
	compiled := map[string]bool{}
	for _, p := range goJSON[struct {
		Dir, Export string
		Standard    bool
		EmbedFiles  []string
	}](t, "list", "-trimpath", "-deps", "-export", "-json=Dir,Export,Standard,EmbedFiles", "./cmd/...") {
		if strings.HasPrefix(p.Dir, modules) {
			own, _ := filepath.Glob(filepath.Join(p.Dir, "*")) // module paths have no patterns
			files = append(files, slices.DeleteFunc(own, func(name string) bool { return strings.HasSuffix(name, "_test.go") })...)
			for _, name := range p.EmbedFiles {
				files = append(files, filepath.Join(p.Dir, name))
			}
		} else if !p.Standard {
			continue
		}
		if p.Export != "" {
			files, compiled[strings.TrimSuffix(filepath.Base(p.Export), "-d")] = append(files, p.Export), true
		}
	}
	files = append(files, filesIn(t, cache, func(path string) bool { // the cache's index: "v1 ACTION OUTPUT ..."
		if !strings.HasSuffix(path, "-a") {
			return false
		}
		line, _ := os.ReadFile(path) // another build may have trimmed it
		fields := strings.Fields(string(line))
		return len(fields) > 2 && compiled[fields[2]]
	})...)

	name, list := imageName(t, "builder"), filepath.Join(t.TempDir(), "files")
	testkit.Check(t, os.WriteFile(list, []byte(strings.Join(slices.Compact(slices.Sorted(slices.Values(append(files, "/tmp")))), "\x00")), 0o600))
	succeed(t, "", "bash", "-o", "pipefail", "-c", `tar -c --no-recursion --null -T "$1" | docker import --change "$2" - "$3"`, "", list,
		"ENV PATH="+root+"/bin GOMODCACHE="+modules+" GOCACHE="+cache+" GOPROXY=off GOTOOLCHAIN=local HOME=/tmp", name)
	return name
}

func filesIn(t *testing.T, dir string, keep func(path string) bool) (files []string) {
	testkit.Check(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() && keep(path) {
			files = append(files, path)
		}
		return err
	}))
	return files
}

// goJSON runs the go command as for a static build.
func goJSON[T any](t *testing.T, args ...string) (list []T) {
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Env = checkout, append(os.Environ(), "CGO_ENABLED=0")
	for values := json.NewDecoder(strings.NewReader(run(t, cmd).want(0).stdout)); values.More(); {
		var value T
		testkit.Check(t, values.Decode(&value))
		list = append(list, value)
	}
	return list
}
