//go:build !linux

package disk

import (
	"io"
	"net"
	"os"
)

// Send writes the next n bytes of f to conn.
func Send(conn net.Conn, f *os.File, n int64) error {
	_, err := io.CopyN(conn, f, n)
	return err
}
