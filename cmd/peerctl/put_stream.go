package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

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

// putStream puts standard input or a pipe.
func putStream(ctx context.Context, c *control.Client, path string, opts control.PutOptions) (control.PutResult, error) {
	if path == "-" {
		return putProduced(ctx, c, opts, func(opts control.PutOptions) (control.PutResult, error) {
			return c.PutReader(ctx, os.Stdin, opts)
		})
	}
	if name := filepath.Base(path); opts.Name == "" && utf8.ValidString(name) {
		opts.Name = name // as Put would call it; the check for an empty input needs to know
	}
	return putProduced(ctx, c, opts, func(opts control.PutOptions) (control.PutResult, error) {
		return putPath(ctx, c, path, opts)
	})
}

// putProduced has send put what another program produces, unless that ended
// because of an interrupt, or is empty and would withdraw content. If opts has a
// Confirm, that may refuse it too.
func putProduced(ctx context.Context, c *control.Client, opts control.PutOptions, send sendFunc) (control.PutResult, error) {
	prunes := opts.Replace || opts.Keep > 0
	guardsName := opts.Name != "" && prunes && opts.KeepIfEmpty
	guarded := opts
	guarded.Confirm = func(empty bool) (err error) {
		if opts.Confirm != nil {
			err = opts.Confirm(empty)
		}
		interrupts.settle() // Ctrl-C also ends the producer, which may even exit with 0
		wouldWithdraw := empty && guardsName
		if err == nil && wouldWithdraw {
			return errEmptyInput
		}
		return err
	}
	result, err := send(guarded)
	if errors.Is(err, errEmptyInput) {
		return putEmpty(ctx, c, opts)
	}
	emptiedName := err == nil && result.Size == 0 && result.Previous != ""
	if emptiedName && opts.KeepIfEmpty {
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
	opts.Replace, opts.Keep, opts.Confirm = false, 0, nil
	return c.PutReader(ctx, strings.NewReader(""), opts)
}

// noBytes is a writer that only an empty file can be written to.
type noBytes struct{}

func (noBytes) Write([]byte) (int, error) { return 0, errors.New("the file is not empty") }
