package tree

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

// A stream is a series of frames: a kind, a 4-byte big-endian length, and that
// many bytes. docs/reference/control.md specifies them.
const (
	frameFile    = 'F' // an entry; then data frames, the last of them empty
	frameData    = 'D'
	frameSymlink = 'S' // an entry; then a data frame with the target
	frameEnter   = 'E' // an entry
	frameLeave   = 'L'
	frameNote    = 'N' // may stand between any two frames

	maxFrameBytes = 4 << 20
	bufferBytes   = 256 << 10
	metaBytes     = 17 // flags, mode, seconds, nanoseconds
)

// ErrBadStream marks a stream that is not a tree.
var ErrBadStream = errors.New("malformed tree stream")

// Encoder is a sink that writes a tree as a byte stream.
type Encoder struct {
	w       *bufio.Writer
	splicer Splicer // nil unless the writer is one
	buf     []byte
	hasData bool // some file has had content
}

// NewEncoder returns an encoder that writes to w, which [Encoder.Flush] must end.
func NewEncoder(w io.Writer) *Encoder {
	splicer, _ := w.(Splicer)
	return &Encoder{w: bufio.NewWriterSize(w, bufferBytes), splicer: splicer}
}

// Flush writes what is buffered.
func (e *Encoder) Flush() error { return e.w.Flush() }

// Empty reports whether no file so far has had a byte of content.
func (e *Encoder) Empty() bool { return !e.hasData }

// Note sends a message that is not part of the tree, at once.
func (e *Encoder) Note(note []byte) error {
	if err := e.frame(frameNote, note); err != nil {
		return err
	}
	return e.Flush()
}

func (e *Encoder) frame(kind byte, payload []byte) error {
	header := binary.BigEndian.AppendUint32(append(e.w.AvailableBuffer(), kind), uint32(len(payload)))
	_, err := e.w.Write(header)
	if err == nil && len(payload) >= bufferBytes {
		err = e.w.Flush() // an empty buffer lets the payload pass without a copy
	}
	if err == nil {
		_, err = e.w.Write(payload)
	}
	return err
}

func (e *Encoder) entry(kind byte, name string, meta Meta) error {
	payload := make([]byte, metaBytes, metaBytes+len(name))
	if meta.HasMode {
		payload[0] |= 1
		binary.BigEndian.PutUint32(payload[1:], meta.UnixMode())
	}
	if !meta.Time.IsZero() {
		payload[0] |= 2
		binary.BigEndian.PutUint64(payload[5:], uint64(meta.Time.Unix()))
		binary.BigEndian.PutUint32(payload[13:], uint32(meta.Time.Nanosecond()))
	}
	return e.frame(kind, append(payload, name...))
}

// File implements [Sink].
func (e *Encoder) File(name string, meta Meta, content io.Reader) error {
	if err := e.entry(frameFile, name, meta); err != nil {
		return err
	}
	if err := e.splice(content); err != nil {
		return err
	}
	if e.buf == nil {
		e.buf = make([]byte, bufferBytes)
	}
	if _, isFile := content.(*os.File); isFile {
		content = struct{ io.Reader }{content} // its WriteTo would use a small buffer of its own
	}
	if _, err := io.CopyBuffer(dataWriter{e}, content, e.buf); err != nil {
		return err
	}
	return e.frame(frameData, nil)
}

type dataWriter struct{ e *Encoder }

func (d dataWriter) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		d.e.hasData = true
		chunk := p[n:min(len(p), n+maxFrameBytes)]
		err = d.e.frame(frameData, chunk)
		if err == nil {
			n += len(chunk)
		}
	}
	return n, err
}

// Symlink implements [Sink].
func (e *Encoder) Symlink(name string, meta Meta, target string) error {
	if err := e.entry(frameSymlink, name, meta); err != nil {
		return err
	}
	return e.frame(frameData, []byte(target))
}

// Enter implements [Sink].
func (e *Encoder) Enter(name string, meta Meta) error { return e.entry(frameEnter, name, meta) }

// Leave implements [Sink].
func (e *Encoder) Leave() error { return e.frame(frameLeave, nil) }

func parseEntry(payload []byte) (name string, meta Meta, err error) {
	if len(payload) < metaBytes {
		return "", meta, fmt.Errorf("%w: an entry of %d bytes", ErrBadStream, len(payload))
	}
	if payload[0]&1 != 0 {
		meta.SetUnixMode(binary.BigEndian.Uint32(payload[1:]))
	}
	if payload[0]&2 != 0 {
		meta.Time = time.Unix(int64(binary.BigEndian.Uint64(payload[5:])), int64(binary.BigEndian.Uint32(payload[13:])))
	}
	return string(payload[metaBytes:]), meta, nil
}
