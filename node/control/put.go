package control

import (
	"context"
	"errors"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"unicode/utf8"

	"peerd/internal/text"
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
	// another of its names needs that. It is also kept if an entry could not be
	// read, a file changed or the daemon is of release 1, and then [Naming.KeptBecause] says so.
	Replace bool
	// Keep removes all but that many of the name's newest versions, this one included; 0
	// keeps all. It holds back where Replace would, and [PutResult.NotPrunedBecause] says so.
	Keep int
	// KeepIfEmpty takes back Replace and Keep if the new content has no bytes, as when a
	// folder is the mount point of a disk that is away.
	KeepIfEmpty bool
	// Copies is the number of durable copies; 0 leaves it to the daemon.
	Copies int
	// NoPin leaves it to the pool where the content lies, the daemon's peer included.
	NoPin bool
	// Preserve keeps modes and times, which changes the CID.
	Preserve bool
	// Exclude lists globs of entries to leave out.
	Exclude []string
	// Skipped is told of each entry that cannot be read or stored.
	Skipped func(path string, cause error)
	// Changed is told of each file that changed while it was read. What was
	// stored of it may be neither its old content nor its new. Without it, a file
	// that shrinks fails the put, and other changes go unnoticed.
	Changed func(path string)
	// Confirm is called when all the input has been read, with whether it had no
	// bytes of content. If it returns an error, the put ends with that, and
	// nothing of it remains.
	Confirm func(empty bool) error
	// Progress is told the bytes sent, and the total if that is known, or else 0.
	Progress func(done, total int64)
}

func (o PutOptions) confirm(empty bool) error {
	if o.Confirm == nil {
		return nil
	}
	return o.Confirm(empty)
}

func (o PutOptions) query(size int64) url.Values {
	query := url.Values{
		"name": {o.Name}, "tag": o.Tags, "index": {strconv.FormatBool(!o.NoIndex)},
		"size": {strconv.FormatInt(size, 10)}, "copies": {strconv.Itoa(o.Copies)},
	}
	if o.Replace {
		query.Set("replace", replaceIfSafe)
	}
	if o.NoPin {
		query.Set("pin", "false")
	}
	if o.Keep != 0 {
		query.Set("keep", strconv.Itoa(o.Keep))
	}
	return query
}

// Put shares a file, a folder or a symlink. When it returns, all of it is on
// the disks of the peers that took its copies, and on the daemon's if it is pinned.
//
// A peer's data folder is skipped, and refused if it is path itself, as are the
// keys in it. If ctx ends the put, nothing of it remains, unless the error is
// an [ErrHandedOver].
func (c *Client) Put(ctx context.Context, path string, opts PutOptions) (PutResult, error) {
	for _, glob := range opts.Exclude {
		if err := tree.CheckGlob(glob); err != nil {
			return PutResult{}, &Error{Invalid, err.Error()}
		}
	}
	abs, err := filepath.Abs(path)
	hasLastElement := err == nil && abs != filepath.Dir(abs)
	if opts.Name == "" && hasLastElement {
		opts.Name = filepath.Base(abs)
		if !utf8.ValidString(opts.Name) { // with U+FFFD for its odd bytes, it would share a name with others
			opts.Name = text.Escape(opts.Name)
		}
	}
	source := tree.Source{Path: path, Preserve: opts.Preserve, Exclude: opts.Exclude}
	found := flaws{opts: opts}
	source.Skipped, source.Changed = found.skip, found.watchChanges()
	return c.put(ctx, &found, source.Size(ctx), func(sink tree.Sink) error { return source.Read(ctx, sink) })
}

// PutReader shares all that r holds, as one file. If the put fails, a read of
// r may still be under way when it returns.
func (c *Client) PutReader(ctx context.Context, r io.Reader, opts PutOptions) (PutResult, error) {
	found := flaws{opts: opts}
	return c.put(ctx, &found, 0, func(sink tree.Sink) error {
		if f, isFile := r.(*os.File); isFile {
			return tree.Source{Path: f.Name(), Changed: found.watchChanges()}.ReadFile(sink, f)
		}
		return sink.File("", tree.Meta{}, r)
	})
}

func (c *Client) put(ctx context.Context, found *flaws, size int64, read func(tree.Sink) error) (PutResult, error) {
	opts := found.opts
	if err := c.checkKeep(ctx, opts); err != nil {
		return PutResult{}, err
	}
	answer, err := upload[putAnswer](ctx, c, target("put", opts.query(size)), func(body io.Writer) (bool, error) {
		encoder := tree.NewEncoder(body)
		if err := read(&counter{Sink: encoder, total: size, report: opts.Progress}); err != nil {
			return false, err
		}
		if err := encoder.Flush(); err != nil {
			return false, err
		}
		if opts.KeepIfEmpty && encoder.Empty() {
			found.keepBecause = "the new content is empty"
		}
		return found.keepBecause != "", opts.confirm(encoder.Empty())
	})
	result := answer.result()
	if err != nil {
		return result, err
	}
	result.Skipped = found.skipped
	opts.explainKept(&result.Naming, found.keepBecause)
	if result.NotPrunedBecause != "" && found.keepBecause != "" {
		result.NotPrunedBecause = found.keepBecause
	}
	return result, nil
}

// explainKept says why content that was to be replaced is kept, where the daemon cannot know.
func (o PutOptions) explainKept(n *Naming, flaw string) {
	keptPrevious := o.Replace && n.Previous != "" && !n.Released
	switch {
	case !keptPrevious:
	case flaw != "":
		n.KeptBecause = flaw
	case n.KeptBecause == "" && n.NeededBy == "":
		n.KeptBecause = keptByRelease1
	}
}

// flaws collects the ways in which a put's content differs from its source.
type flaws struct {
	opts    PutOptions
	skipped int
	// keepBecause is set once the content may lack something that the previous
	// content has. A socket does not count: the previous content has none either.
	keepBecause string
}

func (f *flaws) skip(path string, cause error) {
	f.skipped++
	if !errors.Is(cause, tree.ErrLeftOut) {
		f.keepBecause = "the new content lacks entries that could not be read"
	}
	if f.opts.Skipped != nil {
		f.opts.Skipped(path, cause)
	}
}

// watchChanges returns nil if the caller could not be told of a change.
func (f *flaws) watchChanges() func(path string) {
	if f.opts.Changed == nil {
		return nil
	}
	return func(path string) {
		f.keepBecause = "a file changed while it was read"
		f.opts.Changed(path)
	}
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
