package disk

import (
	"errors"
	"io"
	"math"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

// dropEvery is how much a long file grows between two requests to write it out.
const dropEvery = 16 << 20

// cachedBytes is a sixteenth of the memory, a little short of where the kernel begins to write a file out by itself.
var cachedBytes = sync.OnceValue(func() int64 {
	var info unix.Sysinfo_t
	_ = unix.Sysinfo(&info) // it fails only for a bad address
	return int64(info.Totalram) / 16 * int64(info.Unit)
})

// Stream returns a writer to the new file f that leaves only the file's start
// in the page cache. The rest goes to the disk as it comes, through the same
// few pages, where it would otherwise push out all that the machine has cached.
func Stream(f *os.File) io.Writer { return &stream{f: f, kept: cachedBytes()} }

type stream struct {
	f             *os.File
	kept, written int64
}

func (s *stream) Write(p []byte) (int, error) {
	n, err := s.f.Write(p)
	before := s.written
	s.written += int64(n)
	if s.written > s.kept && s.written/dropEvery > before/dropEvery {
		// This starts to write the dirty pages, and drops those that an earlier call has cleaned.
		_ = unix.Fadvise(int(s.f.Fd()), s.kept, 0, unix.FADV_DONTNEED) // it is only advice
	}
	return n, err
}

// Reader reads files that are many and may be read only once, as when a huge
// one is served or the whole store is checked. Of what has to come from the
// disk it leaves only cachedBytes a minute in the page cache, so that a scan
// pushes little out and what is read again and again still gets in.
type Reader struct{ admitted *rate.Limiter }

// NewReader returns a reader that is safe for concurrent use.
func NewReader() *Reader { return newReader(cachedBytes()) }

func newReader(perMinute int64) *Reader {
	return &Reader{rate.NewLimiter(rate.Limit(perMinute)/60, int(min(perMinute, math.MaxInt)))}
}

// Read fills p from the start of f.
func (r *Reader) Read(f *os.File, p []byte) error {
	cached, err := unix.Preadv2(int(f.Fd()), [][]byte{p}, 0, unix.RWF_NOWAIT)
	missed := err == nil || errors.Is(err, unix.EAGAIN) // or else the file system cannot tell
	cached = max(cached, 0)
	if cached == len(p) {
		return nil
	}
	_, err = f.ReadAt(p[cached:], int64(cached))
	if missed && !r.admitted.AllowN(time.Now(), len(p)) {
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) // it is only advice
	}
	return err
}
