package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"time"

	"peerd/internal/tree"
	"peerd/node/internal/api"
)

// GetOptions adjust a get or a pin. The zero value is the usual one.
type GetOptions struct {
	// Timeout is how long to go on without progress; 0 leaves it to the daemon.
	Timeout time.Duration
	// Force replaces what is at the path already.
	Force bool
	// CAR has a get deliver one file: a CAR of all the blocks.
	CAR bool
	// Progress is told the bytes so far and their total, which for a folder is
	// a little too large.
	Progress func(done, total int64)
}

// Get creates path, or if that is empty a name taken from ref, as a copy of
// what ref names. Nothing appears under that name until all of it is there.
func (c *Client) Get(ctx context.Context, ref, path string, opts GetOptions) (result GetResult, err error) {
	if info, err := os.Stat(path); err == nil && info.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe) != 0 {
		return c.getInto(ctx, ref, path, opts)
	}
	var target *tree.Target
	defer func() {
		if target != nil {
			err = errors.Join(err, target.Close())
		}
	}()
	if path != "" { // refuse before searching
		if target, err = tree.NewTarget(path, opts.Force); err != nil {
			return result, err
		}
	}
	result, err = c.fetch(ctx, "get", ref, opts, func(start api.Start) (_ tree.Sink, err error) {
		if path == "" {
			if path = string(start.Name); opts.CAR {
				path += ".car"
			}
			if err = tree.CheckName(path); err == nil {
				target, err = tree.NewTarget(path, opts.Force)
			}
		}
		return target, err
	})
	if err != nil {
		return result, err
	}
	result.Path = path
	return result, target.Commit()
}

// getInto writes into a pipe or a device such as /dev/null, which must never be replaced.
func (c *Client) getInto(ctx context.Context, ref, path string, opts GetOptions) (GetResult, error) {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return GetResult{}, err
	}
	result, err := c.GetTo(ctx, ref, f, opts)
	result.Path = path
	return result, errors.Join(err, f.Close())
}

// GetTo writes the single file that ref names to w.
func (c *Client) GetTo(ctx context.Context, ref string, w io.Writer, opts GetOptions) (GetResult, error) {
	result, err := c.fetch(ctx, "get", ref, opts, func(api.Start) (tree.Sink, error) { return tree.Content{W: w}, nil })
	if errors.Is(err, tree.ErrNotAFile) {
		err = &Error{Invalid, err.Error() + ", so it needs a path to be created at"}
	}
	return result, err
}

// Pin has the daemon keep what ref names, fetching it if need be.
func (c *Client) Pin(ctx context.Context, ref string, opts GetOptions) (GetResult, error) {
	return c.fetch(ctx, "pin", ref, opts, nil)
}

// fetch follows the answer to a get, or without a sink to a pin.
func (c *Client) fetch(ctx context.Context, route, ref string, opts GetOptions, sink func(api.Start) (tree.Sink, error)) (GetResult, error) {
	query := url.Values{"ref": {ref}, "timeout": {opts.Timeout.String()}}
	if opts.CAR {
		query.Set("format", "car")
	}
	body, err := c.open(ctx, http.MethodPost, route, query)
	if err != nil {
		return GetResult{}, err
	}
	defer body.Close()
	a := answer{progress: opts.Progress}
	decoder := tree.NewDecoder(fromDaemon{ctx, body}, a.take)
	for a.result == nil {
		raw, err := decoder.Note()
		if err == nil {
			err = a.take(raw)
		}
		if err == nil && sink != nil && a.start != nil {
			var s tree.Sink
			if s, err = sink(*a.start); err == nil {
				err = decoder.Decode(&counter{Sink: s, total: a.start.Size, report: opts.Progress})
			}
			sink = nil
		}
		if err != nil {
			return GetResult{}, err
		}
	}
	return *a.result, nil
}

// fromDaemon tells a broken connection from the errors of the disk being
// written. An answer is never read to its end, so even that is an error.
type fromDaemon struct {
	ctx  context.Context
	body io.Reader
}

func (d fromDaemon) Read(p []byte) (int, error) {
	n, err := d.body.Read(p)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, lost(d.ctx, err)
}

// answer is what the notes have said so far.
type answer struct {
	start    *api.Start
	result   *GetResult
	progress func(done, total int64)
}

func (a *answer) take(raw []byte) error {
	var note api.Note
	switch err := json.Unmarshal(raw, &note); {
	case err != nil:
		return err
	case note.Error != nil:
		return errorOf(note.Error)
	case note.Result != nil:
		return json.Unmarshal(note.Result, &a.result)
	case note.Start != nil:
		a.start = note.Start
	}
	if a.progress != nil && a.start != nil {
		a.progress(note.Passed, a.start.Size)
	}
	return nil
}
