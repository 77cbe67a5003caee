package tree

import (
	"encoding/binary"
	"errors"
	"io"
	"os"

	"peerd/internal/local"
)

// Splicer is a writer that can take the next n bytes of a file without copying them.
// If the file ends sooner, it writes zeros for the rest and returns [io.EOF].
type Splicer interface {
	Splice(f *os.File, n int64) error
}

// Counted is a file's content that reports how much of it has been taken.
type Counted struct {
	R     io.Reader
	Count func(bytes int)
}

func (c Counted) Read(p []byte) (int, error) {
	n, err := c.R.Read(p)
	c.Count(n)
	return n, err
}

// splice sends most of a large file on disk, and leaves the rest to be read.
//
// Spliced bytes are the file's own pages, which a writer can still change while
// they wait in the socket. So the rest is more than a socket holds: once it is
// written, those pages have been read, and a later change to the file is harmless.
func (e *Encoder) splice(content io.Reader) error {
	counted, ok := content.(Counted)
	if !ok {
		counted = Counted{R: content, Count: func(int) {}}
	}
	f, isFile := counted.R.(*os.File)
	if !isFile || e.splicer == nil {
		return nil
	}
	for left := unread(f) - local.MaxUnreadBytes; left > 0; left -= maxFrameBytes {
		e.hasData = true
		size := min(left, maxFrameBytes)
		_, err := e.w.Write(binary.BigEndian.AppendUint32([]byte{frameData}, uint32(size)))
		if err := errors.Join(err, e.w.Flush()); err != nil {
			return err
		}
		err = e.splicer.Splice(f, size)
		if errors.Is(err, io.EOF) {
			return nil // the file has shrunk, which its Source notices and reports
		}
		if err != nil {
			return err
		}
		counted.Count(int(size))
	}
	return nil
}

// unread returns 0 if it cannot tell.
func unread(f *os.File) int64 {
	info, err := f.Stat()
	isLargeFile := err == nil && info.Mode().IsRegular() && info.Size() >= maxFrameBytes
	if isLargeFile {
		if at, err := f.Seek(0, io.SeekCurrent); err == nil {
			return info.Size() - at
		}
	}
	return 0
}
