//go:build linux

package e2e

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

var writeRelease1 = flag.Bool("write-release1", false, "have release 1 write the archives in testdata/release1 again")

func release1Archive(ending string) string {
	return filepath.Join("testdata", "release1", ending+".tar.gz")
}

// TestWriteTheDataFoldersOfRelease1 is how the archives were made.
func TestWriteTheDataFoldersOfRelease1(t *testing.T) {
	if !*writeRelease1 {
		t.Skip("it runs only with -write-release1")
	}
	c := newCluster(t)
	c.Binaries = testkit.Release1(t)
	// No replica is kept in passing, so each file has the kind that is asked for here.
	flags := []string{"--policy", "owner", "--listen", testkit.ReservedAddr(t)}
	p := add(t, c, flags...)
	partner := add(t, c, "--policy", "owner", "--join", invite(t, p), "--listen", "/ip4/"+strings.Replace(release1Partner, ":", "/tcp/", 1))
	awaitAllListed := func() {
		testkit.Eventually(t, func() error {
			_, _, err := ringOf(t, c.Peers)
			return errors.Join(err, catalogued(t, p), catalogued(t, partner))
		})
	}
	awaitAllListed()
	cids := map[string]string{}
	for _, f := range []release1File{release1Tiny, release1Middle, release1Unpinned, release1Removed} {
		cids[f.name] = put(t, p, f.create(t), "--name", f.name)
	}
	for _, f := range []release1File{release1Large, release1Album} {
		cids[f.name] = put(t, p, f.create(t), "--name", f.name, "--tag", "survey", "--tag", "2026", "--copies", "2")
	}
	cids[release1Copy.name] = put(t, partner, release1Copy.create(t), "--name", release1Copy.name, "--copies", "2")
	cids[release1Cached.name] = put(t, partner, release1Cached.create(t), "--name", release1Cached.name)
	get(t, p, release1Cached.name, release1Cached.create(t))
	ctl(t, partner, "rm", release1Cached.name).want(0) // or it would be handed over as a copy
	awaitAllListed()

	// A stop moves all that into tables. What follows is only in the write-ahead log at the kill.
	testkit.Check(t, p.Stop())
	testkit.Check(t, p.Start(t.Context(), flags...))
	awaitAllListed()
	ctl(t, partner, "leave").want(0)
	testkit.Eventually(t, func() error {
		if ring := status(t, p).Ring; ring.Successor != "" || !ring.Whole {
			return fmt.Errorf("not yet alone with all the names: %+v", ring)
		}
		return nil
	})
	partner.Kill() // it is stopping by itself
	cids[release1Late.name] = put(t, p, release1Late.create(t), "--name", release1Late.name, "--tag", "survey")
	ctl(t, p, "rm", release1Removed.name).want(0)
	ctl(t, p, "unpin", release1Unpinned.name).want(0)
	ctl(t, p, "ui").want(0)
	testkit.Eventually(t, func() error { return catalogued(t, p) })

	answers, err := askWhatItHolds(t, p)
	testkit.Check(t, err)
	answers.CIDs = cids
	checkRelease1Folder(t, p, answers, release1Files)
	raw, err := json.MarshalIndent(answers, "", "  ")
	testkit.Check(t, errors.Join(err, os.WriteFile(filepath.Join(p.Data, release1AnswersFile), raw, 0o600)))

	// The kill strikes in the middle of a put.
	used := status(t, p).UsedBytes
	unfinished := p.Ctl(t.Context(), "put", "-", "--name", "unfinished")
	input, err := unfinished.StdinPipe()
	testkit.Check(t, err)
	wait := begin(t, unfinished)
	for i := 0; status(t, p).UsedBytes == used; i++ {
		_, err := io.WriteString(input, compressible(fmt.Sprint("u", i), 1<<20))
		testkit.Check(t, err)
	}
	p.Kill()
	input.Close()
	wait().want(1)
	packFolder(t, p.Data, release1Archive("killed"))

	testkit.Check(t, p.Start(t.Context(), flags...))
	checkRelease1Folder(t, p, answers, release1Files)
	testkit.Check(t, p.Stop())
	packFolder(t, p.Data, release1Archive("stopped"))
}

// packFolder archives the files and folders below dir, with nothing that tells of this machine.
func packFolder(t *testing.T, dir, archive string) {
	var packed bytes.Buffer
	zipped, err := gzip.NewWriterLevel(&packed, gzip.BestCompression)
	testkit.Check(t, err)
	w := tar.NewWriter(zipped)
	folder := os.DirFS(dir)
	testkit.Check(t, fs.WalkDir(folder, ".", func(name string, e fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case e.IsDir():
			return w.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: 0o700})
		case !e.Type().IsRegular(): // the control socket
			return nil
		}
		data, err := fs.ReadFile(folder, name)
		if err != nil {
			return err
		}
		if bytes.Contains(data, []byte(filepath.Dir(dir))) {
			return fmt.Errorf("%s holds a path of this machine", name)
		}
		if err := w.WriteHeader(&tar.Header{Name: name, Mode: 0o600, Size: int64(len(data))}); err != nil {
			return err
		}
		_, err = w.Write(data)
		return err
	}))
	testkit.Check(t, errors.Join(w.Close(), zipped.Close(), os.WriteFile(archive, packed.Bytes(), 0o644)))
}

func unpackFolder(t *testing.T, archive, dir string) {
	testkit.Need(t, "tar")
	testkit.Check(t, os.Mkdir(dir, 0o700))
	run(t, exec.Command("tar", "-xzmf", archive, "--no-same-owner", "-C", dir)).want(0)
}
