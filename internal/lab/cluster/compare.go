package cluster

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
)

// Same reports the first difference between two files, symlinks or folders, in
// names, kinds and content.
func Same(want, got string) error {
	a, err := fingerprints(want)
	if err != nil {
		return err
	}
	b, err := fingerprints(got)
	if err != nil {
		return err
	}
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(a)), slices.Sorted(maps.Keys(b))) {
		if a[name] != b[name] {
			return fmt.Errorf("%q differs: %q in %s, %q in %s", name, a[name], want, b[name], got)
		}
	}
	return nil
}

func fingerprints(top string) (map[string]string, error) {
	parent, err := os.OpenRoot(filepath.Dir(top))
	if err != nil {
		return nil, err
	}
	defer parent.Close()
	prints := map[string]string{}
	return prints, fingerprint(parent, filepath.Base(top), ".", prints)
}

func fingerprint(dir *os.Root, name, rel string, prints map[string]string) error {
	info, err := dir.Lstat(name)
	if err != nil {
		return err
	}
	if info.Mode()&fs.ModeSymlink != 0 {
		target, err := dir.Readlink(name)
		prints[rel] = "symlink to " + target
		return err
	}
	f, err := dir.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	if !info.IsDir() {
		hash := sha256.New()
		_, err := io.Copy(hash, f)
		prints[rel] = fmt.Sprintf("file %x", hash.Sum(nil))
		return err
	}
	prints[rel] = "folder"
	names, err := f.Readdirnames(0)
	if err != nil {
		return err
	}
	sub, err := dir.OpenRoot(name)
	if err != nil {
		return err
	}
	defer sub.Close()
	for _, child := range names {
		if err := fingerprint(sub, child, path.Join(rel, child), prints); err != nil {
			return err
		}
	}
	return nil
}
