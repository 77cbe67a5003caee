package disk

import (
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"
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
	if s.written += int64(n); s.written > s.kept && s.written/dropEvery > before/dropEvery {
		// This starts to write the dirty pages, and drops those that an earlier call has cleaned.
		_ = unix.Fadvise(int(s.f.Fd()), s.kept, 0, unix.FADV_DONTNEED) // it is only advice
	}
	return n, err
}
