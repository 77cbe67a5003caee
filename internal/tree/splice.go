package tree

import (
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
)

// Splicer is a writer that can take the next n bytes of a file without copying them.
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

// splice sends the whole frames of a large file on disk, and leaves the rest to be read.
func (e *Encoder) splice(content io.Reader) error {
	counted, ok := content.(Counted)
	if !ok {
		counted = Counted{R: content, Count: func(int) {}}
	}
	f, isFile := counted.R.(*os.File)
	if !isFile || e.splicer == nil {
		return nil
	}
	for left := unread(f); left >= maxFrameBytes; left -= maxFrameBytes {
		_, err := e.w.Write(binary.BigEndian.AppendUint32([]byte{frameData}, maxFrameBytes))
		if err = errors.Join(err, e.w.Flush()); err == nil {
			err = e.splicer.Splice(f, maxFrameBytes)
		}
		if errors.Is(err, io.EOF) {
			return &fs.PathError{Op: "read", Path: f.Name(), Err: errors.New("it shrank while it was being read")}
		} else if err != nil {
			return err
		}
		counted.Count(maxFrameBytes)
	}
	return nil
}

// unread returns 0 if it cannot tell.
func unread(f *os.File) int64 {
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() && info.Size() >= maxFrameBytes {
		if at, err := f.Seek(0, io.SeekCurrent); err == nil {
			return info.Size() - at
		}
	}
	return 0
}
