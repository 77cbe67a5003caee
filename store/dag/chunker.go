package dag

import (
	"bytes"
	"io"
)

// chunker cuts files into the profile's chunks. Unlike boxo's, it does not
// take io.ErrUnexpectedEOF from a broken stream for the end of the file.
type chunker struct {
	r     io.Reader
	ended bool
	buf   []byte // reused until a whole chunk takes it away
	total int64  // over all files
}

func (c *chunker) start(r io.Reader) { c.r, c.ended = r, false }

func (c *chunker) Reader() io.Reader { return c.r }

func (c *chunker) NextBytes() ([]byte, error) {
	if c.buf == nil {
		c.buf = make([]byte, profile.ChunkSize)
	}
	filled := 0
	for filled < len(c.buf) && !c.ended {
		n, err := c.r.Read(c.buf[filled:])
		filled += n
		if c.ended = err == io.EOF; err != nil && !c.ended {
			return nil, err
		}
	}
	c.total += int64(filled)
	switch chunk := c.buf; filled {
	case 0:
		return nil, io.EOF
	case len(chunk):
		c.buf = nil
		return chunk, nil
	default:
		return bytes.Clone(chunk[:filled]), nil
	}
}
