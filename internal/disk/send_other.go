//go:build !linux

package disk

import (
	"io"
	"net"
	"os"
)

// Send writes the next n bytes of f to conn, and returns how many of them it has not written.
func Send(conn net.Conn, f *os.File, n int64) (missing int64, err error) {
	copied, err := io.CopyN(conn, f, n)
	return n - copied, err
}
