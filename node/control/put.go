package control

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

	"peerd/internal/tree"
)

// PutOptions adjust a put. The zero value is the usual one.
type PutOptions struct {
	// Name defaults to the last element of the path.
	Name string
	// Tags are more words to find it by.
	Tags []string
	// NoIndex lists a folder by its own name only, and not the entries in it.
	NoIndex bool
	// Replace withdraws the content that this peer had under the name, unless
	// another of its names needs that.
	Replace bool
	// Copies is the number of durable copies; 0 leaves it to the daemon.
	Copies int
	// Preserve keeps modes and times, which changes the CID.
	Preserve bool
	// Exclude lists globs of entries to leave out.
	Exclude []string
	// Skipped is told of each entry that cannot be read or stored.
	Skipped func(path string, cause error)
	// Progress is told the bytes sent, and the total if that is known, or else 0.
	Progress func(done, total int64)
}

func (o PutOptions) query(size int64) url.Values {
	return url.Values{
		"name": {o.Name}, "tag": o.Tags, "index": {strconv.FormatBool(!o.NoIndex)}, "replace": {strconv.FormatBool(o.Replace)},
		"size": {strconv.FormatInt(size, 10)}, "copies": {strconv.Itoa(o.Copies)},
	}
}

// Put shares a file, a folder or a symlink. When it returns, all of it is on
// the daemon's disk and on those of the peers that took its copies.
func (c *Client) Put(ctx context.Context, path string, opts PutOptions) (PutResult, error) {
	for _, glob := range opts.Exclude {
		if err := tree.CheckGlob(glob); err != nil {
			return PutResult{}, &Error{Invalid, err.Error()}
		}
	}
	if abs, err := filepath.Abs(path); opts.Name == "" && err == nil && abs != filepath.Dir(abs) {
		opts.Name = strings.ToValidUTF8(filepath.Base(abs), "\uFFFD")
	}
	skipped := 0
	source := tree.Source{Path: path, Preserve: opts.Preserve, Exclude: opts.Exclude, Skipped: func(path string, cause error) {
		if skipped++; opts.Skipped != nil {
			opts.Skipped(path, cause)
		}
	}}
	result, err := c.put(ctx, opts, source.Size(ctx), func(sink tree.Sink) error { return source.Read(ctx, sink) })
	if err == nil {
		result.Skipped = skipped
	}
	return result, err
}

// PutReader shares all that r holds, as one file. If the put fails, a read of
// r may still be under way when it returns.
func (c *Client) PutReader(ctx context.Context, r io.Reader, opts PutOptions) (PutResult, error) {
	return c.put(ctx, opts, 0, func(sink tree.Sink) error { return sink.File("", tree.Meta{}, r) })
}

func (c *Client) put(ctx context.Context, opts PutOptions, size int64, read func(tree.Sink) error) (PutResult, error) {
	return upload[PutResult](ctx, c, target("put", opts.query(size)), func(body io.Writer) error {
		encoder := tree.NewEncoder(body)
		if err := read(&counter{Sink: encoder, total: size, report: opts.Progress}); err != nil {
			return err
		}
		return encoder.Flush()
	})
}

// upload speaks HTTP on a connection of its own. net/http's client would copy the
// body through a pipe, and can lose an answer that comes before the body's end.
func upload[Result any](ctx context.Context, c *Client, target string, write func(body io.Writer) error) (result Result, err error) {
	conn, err := c.dial(ctx)
	if err != nil {
		return result, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	unreadable := make(chan error, 1)
	go func() {
		// If the connection failed, the answer or its absence says why.
		request := chunked{conn: conn}
		if err := request.send(target, write); err != nil && !request.broken {
			unreadable <- err
			conn.Close()
		}
	}()
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		select {
		case err := <-unreadable:
			return result, err
		default:
			return result, lost(ctx, err)
		}
	}
	body, err := bodyOf(resp)
	if err != nil {
		return result, err
	}
	defer body.Close()
	return result, lost(ctx, json.NewDecoder(body).Decode(&result))
}

// counter reports the bytes of the files that pass through a sink.
type counter struct {
	tree.Sink
	done, total int64
	report      func(done, total int64)
}

func (c *counter) File(name string, meta tree.Meta, content io.Reader) error {
	return c.Sink.File(name, meta, c.watch(content))
}

func (c *counter) watch(content io.Reader) io.Reader {
	if c.report == nil {
		return content
	}
	return tree.Counted{R: content, Count: c.add}
}

func (c *counter) add(bytes int) {
	if bytes > 0 {
		c.done += int64(bytes)
		c.report(c.done, c.total)
	}
}
