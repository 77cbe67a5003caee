package testbed

import (
	"archive/tar"
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
)

// importImage makes an image of programs, by name, and of any libraries that
// they load. Unlike a build, an import leaves nothing behind if it is interrupted.
func importImage(ctx context.Context, name, label string, programs map[string]string) error {
	files := map[string]string{}
	for name, path := range programs {
		files["peerd/"+name] = path
		needed, err := libraries(ctx, path)
		if err != nil {
			return err
		}
		for _, library := range needed {
			files[strings.TrimPrefix(library, "/")] = library
		}
	}
	r, w := io.Pipe()
	var packing errgroup.Group
	packing.Go(func() error { return w.CloseWithError(pack(w, files)) })
	cmd := command(ctx, "docker", "import", "--change", "LABEL "+label, "--change", "ENV PATH=/peerd", "--change", `ENTRYPOINT ["peerd"]`, "-", name)
	cmd.Stdin = r
	_, err := output(cmd)
	return errors.Join(err, r.Close(), packing.Wait())
}

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

// libraries returns the shared libraries of a binary; a static one has none.
func libraries(ctx context.Context, path string) (paths []string, err error) {
	binary, err := elf.Open(path)
	if err != nil {
		return nil, invalid("%s is not a Linux binary, so it cannot go into an image", path)
	}
	defer binary.Close()
	if binary.Section(".interp") == nil {
		return nil, nil
	}
	out, err := output(command(ctx, "ldd", path))
	if err != nil {
		return nil, fmt.Errorf("%w; build %s with CGO_ENABLED=0", err, path)
	}
	for _, match := range libraryPath.FindAllStringSubmatch(out, -1) {
		paths = append(paths, match[1])
	}
	return paths, nil
}

func pack(w io.Writer, files map[string]string) error {
	archive := tar.NewWriter(w)
	if err := archive.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: "tmp/", Mode: 0o1777}); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		content, err := os.ReadFile(files[name])
		if err == nil {
			err = archive.WriteHeader(&tar.Header{Name: name, Mode: 0o755, Size: int64(len(content))})
		}
		if err == nil {
			_, err = archive.Write(content)
		}
		if err != nil {
			return err
		}
	}
	return archive.Close()
}
