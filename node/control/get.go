package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"time"

	"peerd/internal/disk"
	"peerd/internal/tree"
	"peerd/node/internal/api"
)

// GetOptions adjust a get or a pin. The zero value is the usual one.
type GetOptions struct {
	// Timeout is how long to go on without progress; 0 leaves it to the daemon.
	Timeout time.Duration
	// Force replaces what is at the path already.
	Force bool
	// ConfirmLoss is called before Force replaces a folder that has entries which
	// the new one lacks, with their paths below it. If it returns an error, the get
	// ends with that, and the folder stays.
	ConfirmLoss func(folder string, lost []string) error
	// CAR has a get deliver one file: a CAR of all the blocks.
	CAR bool
	// Version asks for that version of a name that this peer has put; 0 means the current one.
	Version int
	// Progress is told the bytes so far and their total, which for a folder is
	// a little too large.
	Progress func(done, total int64)
}

// Get creates path, or if that is empty a name taken from ref, as a copy of
// what ref names. Nothing appears under that name until all of it is there.
//
// A path that ends in a slash names a folder, so a single file goes inside it.
// A pipe, a character device or a descriptor such as /dev/stdout is written
// into, and never replaced.
func (c *Client) Get(ctx context.Context, ref, path string, opts GetOptions) (GetResult, error) {
	if path == "" {
		return c.GetInto(ctx, ref, ".", opts)
	}
	if disk.IsStream(path) {
		return c.getToStream(ctx, ref, path, opts)
	}
	to := &destination{opts: opts, folderPath: path, dir: path}
	if !os.IsPathSeparator(path[len(path)-1]) {
		if err := to.open(path); err != nil { // it refuses before the search
			return GetResult{}, err
		}
	}
	return c.getToDisk(ctx, ref, to)
}

// GetInto is [Client.Get] to a path inside dir, named as ref is. It creates dir if need be.
func (c *Client) GetInto(ctx context.Context, ref, dir string, opts GetOptions) (GetResult, error) {
	return c.getToDisk(ctx, ref, &destination{opts: opts, dir: dir})
}

func (c *Client) getToDisk(ctx context.Context, ref string, to *destination) (GetResult, error) {
	result, err := c.fetch(ctx, "get", ref, to.opts, func(start api.Start) tree.Sink {
		to.name = string(start.Name)
		return to
	})
	if err == nil {
		result.Path, err = to.path, to.commit()
	}
	return result, errors.Join(err, to.close())
}

func (c *Client) getToStream(ctx context.Context, ref, path string, opts GetOptions) (GetResult, error) {
	f, err := disk.OpenStream(path)
	if err != nil {
		return GetResult{}, err
	}
	result, err := c.GetTo(ctx, ref, f, opts)
	result.Path = path
	return result, errors.Join(err, f.Close())
}

// GetTo writes the single file that ref names to w.
func (c *Client) GetTo(ctx context.Context, ref string, w io.Writer, opts GetOptions) (GetResult, error) {
	result, err := c.fetch(ctx, "get", ref, opts, func(api.Start) tree.Sink { return tree.Content{W: w} })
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
func (c *Client) fetch(ctx context.Context, route, ref string, opts GetOptions, sink func(api.Start) tree.Sink) (GetResult, error) {
	query := url.Values{"ref": {ref}, "timeout": {opts.Timeout.String()}}
	if opts.CAR {
		query.Set("format", "car")
	}
	if opts.Version != 0 {
		if err := c.CheckVersions(ctx); err != nil {
			return GetResult{}, err
		}
		query.Set("version", strconv.Itoa(opts.Version))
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
		contentFollows := sink != nil && a.start != nil
		if err == nil && contentFollows {
			err = decoder.Decode(&counter{Sink: sink(*a.start), total: a.start.Size, report: opts.Progress})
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
