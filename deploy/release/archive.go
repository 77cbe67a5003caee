package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"io/fs"
	"path"
	"strings"
	"time"
)

// entry is a file in an archive.
type entry struct {
	name    string
	mode    fs.FileMode
	content []byte
}

// gather reads files, and all that is in folders.
func gather(from fs.FS, names ...string) (entries []entry, err error) {
	for _, top := range names {
		err = errors.Join(err, fs.WalkDir(from, top, func(name string, d fs.DirEntry, err error) error {
			if err != nil || d.IsDir() {
				return err
			}
			content, err := fs.ReadFile(from, name)
			entries = append(entries, entry{name, 0o644, content})
			return err
		}))
	}
	return entries, err
}

func executable(entries []entry) []entry {
	for i := range entries {
		entries[i].mode = 0o755
	}
	return entries
}

func under(folder string, entries []entry) (moved []entry) {
	for _, e := range entries {
		moved = append(moved, entry{folder + "/" + e.name, e.mode, e.content})
	}
	return moved
}

// tarball puts each folder before its files, as dpkg needs.
func tarball(entries []entry, date time.Time) ([]byte, error) {
	var out bytes.Buffer
	compressed := gzip.NewWriter(&out)
	archive, made := tar.NewWriter(compressed), map[string]bool{}
	var err error
	add := func(kind byte, e entry) {
		headerErr := archive.WriteHeader(&tar.Header{
			Typeflag: kind, Name: e.name, Mode: int64(e.mode), Size: int64(len(e.content)), ModTime: date, Uname: "root", Gname: "root", Format: tar.FormatGNU,
		})
		_, writeErr := archive.Write(e.content)
		err = errors.Join(err, headerErr, writeErr)
	}
	for _, e := range entries {
		folder := ""
		for part := range strings.SplitSeq(strings.TrimSuffix(e.name, "/"+path.Base(e.name)), "/") {
			folder += part + "/"
			if !made[folder] {
				made[folder] = true
				add(tar.TypeDir, entry{name: folder, mode: 0o755})
			}
		}
		add(tar.TypeReg, e)
	}
	err = errors.Join(err, archive.Close(), compressed.Close())
	return out.Bytes(), err
}

func zipped(entries []entry, date time.Time) ([]byte, error) {
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	for _, e := range entries {
		header := &zip.FileHeader{Name: e.name, Method: zip.Deflate, Modified: date}
		header.SetMode(e.mode)
		w, err := archive.CreateHeader(header)
		if err == nil {
			_, err = w.Write(e.content)
		}
		if err != nil {
			return nil, err
		}
	}
	err := archive.Close()
	return out.Bytes(), err
}
