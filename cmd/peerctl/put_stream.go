package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"peerd/node/control"
)

var errEmptyInput = errors.New("the input is empty")

// isStream reports whether path is standard input or a pipe. The end of a stream
// looks the same whether its producer finished, failed or was interrupted.
func isStream(path string) bool {
	if path == "-" {
		return true
	}
	info, err := os.Stat(path)
	return err == nil && info.Mode()&fs.ModeNamedPipe != 0
}

// putStream puts a stream, unless it ended because of an interrupt, or is empty
// and would withdraw content.
func putStream(ctx context.Context, c *control.Client, path string, opts control.PutOptions, allowEmpty bool) (result control.PutResult, err error) {
	opts.Confirm = func(empty bool) error {
		interrupts.settle()
		if empty && opts.Replace && !allowEmpty {
			return errEmptyInput
		}
		return nil
	}
	if path == "-" {
		result, err = c.PutReader(ctx, os.Stdin, opts)
	} else {
		result, err = putPath(ctx, c, path, opts)
	}
	if errors.Is(err, errEmptyInput) {
		opts.Name = cmp.Or(opts.Name, filepath.Base(path))
		return putEmpty(ctx, c, opts)
	}
	emptiedName := err == nil && result.Size == 0 && result.Previous != ""
	if emptiedName && !allowEmpty {
		note("%v; if its producer failed, get the old content by its CID", errEmptyInput)
	}
	return result, err
}

// putEmpty puts an empty file, provided that its name is new or is that of an empty file.
func putEmpty(ctx context.Context, c *control.Client, opts control.PutOptions) (control.PutResult, error) {
	// The "./" keeps a name that looks like a CID from being read as one.
	_, err := c.GetTo(ctx, "./"+opts.Name, noBytes{}, control.GetOptions{})
	failure, _ := errors.AsType[*control.Error](err)
	notFound := failure != nil && failure.Code == control.NotFound
	if err != nil && !notFound {
		return control.PutResult{}, fmt.Errorf("%w, so nothing was put, and %q keeps its old content; "+
			"if you do want an empty file there, add --allow-empty", errEmptyInput, opts.Name)
	}
	// Content whose holders are all away is not found either, so withdraw nothing.
	opts.Replace, opts.Confirm = false, nil
	return c.PutReader(ctx, strings.NewReader(""), opts)
}

// noBytes is a writer that only an empty file can be written to.
type noBytes struct{}

func (noBytes) Write([]byte) (int, error) { return 0, errors.New("the file is not empty") }
