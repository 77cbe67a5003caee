package tree

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	// maxNoteBytes bounds a note.
	maxNoteBytes = 1 << 20
	// readBytes is small, so that most of a large frame is read past the buffer, without a copy.
	readBytes = 32 << 10
)

// Decoder reads what an [Encoder] wrote. A stream that ends early gives
// [io.ErrUnexpectedEOF], never a shorter tree.
type Decoder struct {
	r   *bufio.Reader
	buf []byte // for the frames that do not fit r's
	// note is given each note within the tree; its error ends the decoding.
	note func([]byte) error
}

// NewDecoder returns a decoder that reads r. note may be nil.
func NewDecoder(r io.Reader, note func([]byte) error) *Decoder {
	if note == nil {
		note = func([]byte) error { return nil }
	}
	return &Decoder{r: bufio.NewReaderSize(r, readBytes), note: note}
}

// Note reads a note that stands before or after the tree.
func (d *Decoder) Note() ([]byte, error) {
	kind, size, err := d.header()
	if err != nil {
		return nil, err
	}
	if kind != frameNote {
		return nil, fmt.Errorf("%w: frame %q in place of a note", ErrBadStream, kind)
	}
	return d.payload(size, maxNoteBytes)
}

// Decode sends one tree to sink.
func (d *Decoder) Decode(sink Sink) error {
	depth := 0
	for {
		kind, size, err := d.next()
		if err != nil {
			return err
		}
		leavesFolder := kind == frameLeave && depth > 0 && size == 0
		if leavesFolder {
			depth--
			err = sink.Leave()
		} else {
			err = d.entry(sink, kind, size, depth)
		}
		if kind == frameEnter {
			depth++
		}
		if err != nil || depth == 0 {
			return err
		}
	}
}

func (d *Decoder) entry(sink Sink, kind byte, size, depth int) error {
	isEntry := kind == frameFile || kind == frameSymlink || kind == frameEnter
	if !isEntry || depth >= MaxDepth {
		return fmt.Errorf("%w: frame %q at depth %d", ErrBadStream, kind, depth)
	}
	payload, err := d.payload(size, metaBytes+MaxNameBytes)
	if err != nil {
		return err
	}
	name, meta, err := parseEntry(payload)
	if err == nil && depth > 0 {
		err = CheckName(name)
	}
	switch {
	case err != nil:
		return err
	case kind == frameEnter:
		return sink.Enter(name, meta)
	case kind == frameFile:
		return sink.File(name, meta, &content{d: d})
	}
	size, err = d.data()
	if err != nil {
		return err
	}
	target, err := d.payload(size, MaxNameBytes)
	if err != nil {
		return err
	}
	return sink.Symlink(name, meta, string(target))
}

func (d *Decoder) header() (kind byte, size int, err error) {
	h, err := d.r.Peek(5)
	if err != nil {
		return 0, 0, early(err)
	}
	kind, n := h[0], binary.BigEndian.Uint32(h[1:])
	if n > maxFrameBytes {
		return 0, 0, fmt.Errorf("%w: a frame of %d bytes", ErrBadStream, n)
	}
	_, err = d.r.Discard(len(h))
	return kind, int(n), err
}

// next returns the header of the next frame that is not a note.
func (d *Decoder) next() (kind byte, size int, err error) {
	for {
		kind, size, err = d.header()
		if err != nil || kind != frameNote {
			return kind, size, err
		}
		note, err := d.payload(size, maxNoteBytes)
		if err == nil {
			err = d.note(note)
		}
		if err != nil {
			return 0, 0, err
		}
	}
}

func (d *Decoder) data() (size int, err error) {
	kind, size, err := d.next()
	if err == nil && kind != frameData {
		err = fmt.Errorf("%w: frame %q in place of data", ErrBadStream, kind)
	}
	return size, err
}

func (d *Decoder) payload(size, limit int) ([]byte, error) {
	if size > limit {
		return nil, fmt.Errorf("%w: %d bytes where at most %d fit", ErrBadStream, size, limit)
	}
	p := make([]byte, size)
	_, err := io.ReadFull(d.r, p)
	return p, early(err)
}

func early(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// content reads one file's data frames.
type content struct {
	d    *Decoder
	left int // in the current frame
	done bool
}

func (c *content) advance() (err error) {
	if c.left == 0 && !c.done {
		c.left, err = c.d.data()
		if err != nil {
			return err
		}
		c.done = c.left == 0
	}
	if c.done {
		return io.EOF
	}
	return nil
}

func (c *content) Read(p []byte) (int, error) {
	if err := c.advance(); err != nil {
		return 0, err
	}
	n, err := c.d.r.Read(p[:min(len(p), c.left)])
	c.left -= n
	return n, early(err)
}

// WriteTo writes each frame in as few pieces as it can.
func (c *content) WriteTo(w io.Writer) (total int64, err error) {
	if c.d.buf == nil {
		c.d.buf = make([]byte, bufferBytes)
	}
	for {
		if err := c.advance(); err != nil {
			if c.done {
				return total, nil
			}
			return total, err
		}
		p := c.d.buf[:min(c.left, bufferBytes)]
		if _, err := io.ReadFull(c, p); err != nil {
			return total, err
		}
		n, err := w.Write(p)
		total += int64(n)
		if err != nil {
			return total, err
		}
	}
}
