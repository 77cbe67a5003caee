package disk

import (
	"bytes"
	"io"
	"os"
)

var zeroSector [sector]byte

// SparseWriter writes a new file as [Stream] does, but skips the sectors that
// are all zeros, so that they become holes and take no room.
type SparseWriter struct {
	f    *os.File
	out  io.Writer
	size int64 // of all that was given to Write
	end  int64 // of the last bytes that were written to f
}

// NewSparseWriter returns a writer to the empty file f, which [SparseWriter.Finish] must end.
func NewSparseWriter(f *os.File) *SparseWriter { return &SparseWriter{f: f, out: Stream(f)} }

func (s *SparseWriter) Write(p []byte) (int, error) {
	rest := p
	for len(rest) > 0 {
		n, zeros := s.nextRun(rest)
		if !zeros {
			if err := s.writeData(rest[:n]); err != nil {
				return len(p) - len(rest), err
			}
		}
		s.size += int64(n)
		rest = rest[n:]
	}
	return len(p), nil
}

// nextRun measures the sectors at the start of p that are all zeros, or else
// those that are not. The comparison ends at the first byte that is set, so
// ordinary data costs one look a sector.
func (s *SparseWriter) nextRun(p []byte) (n int, zeros bool) {
	for n < len(p) {
		toBoundary := sector - int((s.size+int64(n))%sector)
		piece := p[n:min(len(p), n+toBoundary)]
		isZeros := bytes.Equal(piece, zeroSector[:len(piece)])
		if n > 0 && isZeros != zeros {
			break
		}
		zeros = isZeros
		n += len(piece)
	}
	return n, zeros
}

func (s *SparseWriter) writeData(p []byte) error {
	if s.end != s.size {
		if _, err := s.f.Seek(s.size, io.SeekStart); err != nil {
			return err
		}
	}
	n, err := s.out.Write(p)
	s.end = s.size + int64(n)
	return err
}

// Finish gives a file that ends in a hole its full size.
func (s *SparseWriter) Finish() error {
	if s.end == s.size {
		return nil
	}
	return s.f.Truncate(s.size)
}
