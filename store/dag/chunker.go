package dag

import (
	"bytes"
	"io"

	"peerd/internal/bufpool"
)

// chunker cuts files into the profile's chunks. Unlike boxo's, it does not
// take io.ErrUnexpectedEOF from a broken stream for the end of the file, and it
// reads each chunk of a large file while the one before is hashed.
type chunker struct {
	r     io.Reader
	ended bool
	ahead chan chunk // nil unless a read is under way, which owns the fields above
	total int64      // over all files
}

type chunk struct {
	data []byte
	err  error
}

func (c *chunker) start(r io.Reader) { c.r, c.ended = r, false }

// stop waits for a read that is under way.
func (c *chunker) stop() (next chunk, waited bool) {
	if c.ahead == nil {
		return next, false
	}
	next, c.ahead = <-c.ahead, nil
	return next, true
}

func (c *chunker) Reader() io.Reader { return c.r }

func (c *chunker) NextBytes() ([]byte, error) {
	next, waited := c.stop()
	if !waited {
		next = c.read()
	}
	c.total += int64(len(next.data))
	if next.err == nil && !c.ended {
		ahead := make(chan chunk, 1)
		c.ahead = ahead
		go func() { ahead <- c.read() }()
	}
	return next.data, next.err
}

func (c *chunker) read() chunk {
	if c.ended {
		return chunk{err: io.EOF}
	}
	buf, filled := bufpool.Get(int(profile.ChunkSize)), 0
	var err error
	for filled < len(buf) && err == nil {
		var n int
		n, err = c.r.Read(buf[filled:])
		filled += n
	}
	c.ended = err == io.EOF
	readWell := err == nil || c.ended
	if readWell && filled == len(buf) {
		return chunk{data: buf}
	}
	defer bufpool.Put(buf)
	if filled == 0 || !c.ended {
		return chunk{err: err}
	}
	return chunk{data: bytes.Clone(buf[:filled])}
}
