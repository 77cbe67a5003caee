package disk

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
)

// Send writes the next n bytes of f to conn, if it can without copying them,
// and returns how many of them it has not written.
// Errors of the connection are a [net.OpError]; a file that ends early gives [io.EOF].
func Send(conn net.Conn, f *os.File, n int64) (missing int64, err error) {
	if socket, ok := conn.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Write(func(fd uintptr) (done bool) {
				for n > 0 {
					sent, err := syscall.Sendfile(int(fd), int(f.Fd()), nil, int(n))
					if sent <= 0 {
						return !errors.Is(err, syscall.EAGAIN)
					}
					n -= int64(sent)
				}
				return true
			})
		}
	}
	copied, err := io.CopyN(conn, f, n) // it meets whatever stopped the above, and knows whose fault that is
	return n - copied, err
}
