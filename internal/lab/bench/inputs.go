//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"peerd/internal/lab/cluster"
)

func writeFile(path string, content io.Reader) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.CopyBuffer(struct{ io.Writer }{f}, content, make([]byte, 64<<10))
	return errors.Join(err, f.Close())
}

// input makes something the first time that a run asks for it.
func (b *bench) input(name string, build func(path string) error) (string, error) {
	path := filepath.Join(b.inputs, name)
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	return path, build(path)
}

// file returns random bytes.
func (b *bench) file(size int64) (string, error) {
	return b.input(fmt.Sprint("file", size), func(path string) error { return writeFile(path, cluster.Random(uint64(size), size/b.shrink)) })
}

// goTree returns Go's source without its empty files, on which Kubo stalls.
func (b *bench) goTree() (string, error) {
	return b.input("src", func(path string) error {
		root, err := output(exec.CommandContext(b.ctx, "go", "env", "GOROOT"))
		if err != nil {
			return err
		}
		source, seen := os.DirFS(filepath.Join(root, "src")), int64(0)
		return fs.WalkDir(source, ".", func(name string, e fs.DirEntry, err error) error {
			seen++
			if err != nil {
				return err
			}
			if !e.Type().IsRegular() || seen%b.shrink != 0 {
				return nil
			}
			content, err := fs.ReadFile(source, name)
			if err != nil || len(content) == 0 {
				return err
			}
			return writeFile(filepath.Join(path, name), strings.NewReader(string(content)))
		})
	})
}

// manyFiles returns a tree of 4 KiB files, a hundred to a folder.
func (b *bench) manyFiles(n int64) (string, error) {
	return b.input(fmt.Sprint("tree", n), func(path string) (err error) {
		for i := int64(0); i < n/b.shrink && err == nil; i++ {
			err = writeFile(filepath.Join(path, fmt.Sprintf("%d/%d/%d.dat", i/10000, i/100%100, i)), cluster.Random(uint64(n+i), 4096))
		}
		return err
	})
}

func sizeOf(path string) (size int64, err error) {
	err = filepath.Walk(path, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			size += info.Size()
		}
		return err
	})
	return size, err
}
