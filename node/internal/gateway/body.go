package gateway

import (
	"context"
	"fmt"
	"io"

	"peerd/store/dag"
)

// body is a file's bytes for one response. It fetches nothing until it is read,
// and its reads end with the request.
type body interface {
	io.Reader
	Size() int64
}

// partBody reads what the response's headers promise. Which bytes those are is
// settled only after the backend has answered: a stale If-Range, for one, turns
// a range into the whole file. What is read before then is the file's start,
// from which boxo guesses the type.
type partBody struct {
	*dag.File
	ctx     context.Context
	visit   *visit
	r       *dag.RangeReader
	settled bool
}

func (b *partBody) Read(p []byte) (int, error) {
	if !b.settled {
		first, last := int64(0), b.Size()-1
		_, _ = fmt.Sscanf(b.visit.reply.Get("Content-Range"), "bytes %d-%d/", &first, &last) // without one, all of it
		if b.r == nil {
			b.r = b.Range(b.ctx, b.visit, first, b.Size())
		}
		b.r.EndAt(last + 1)
		b.settled = b.visit.reply.Get("Content-Length") != ""
	}
	return b.r.Read(p)
}

// wholeBody reads all of a file that this peer does not hold yet.
type wholeBody struct {
	*dag.File
	ctx   context.Context
	visit *visit
	r     *io.PipeReader
	read  int64
}

func (b *wholeBody) Read(p []byte) (int, error) {
	if b.r == nil {
		r, w := io.Pipe()
		context.AfterFunc(b.ctx, func() { r.Close() })
		b.visit.running.Go(func() { w.CloseWithError(b.visit.getWhole(b.ctx, w)) })
		b.r = r
	}
	n, err := b.r.Read(p)
	b.read += int64(n)
	if b.read == b.Size() {
		// A client that has the last byte leaves, which would end the get before it has stored its copy.
		_, _ = io.Copy(io.Discard, b.r)
	}
	return n, err
}
