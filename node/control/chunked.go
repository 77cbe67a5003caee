package control

import (
	"fmt"
	"io"
	"net"
	"os"

	"peerd/internal/disk"
)

// chunked writes a request's body in HTTP's chunks. Unlike net/http's writer,
// it lets a file pass to the socket without a copy.
type chunked struct{ conn net.Conn }

func (c chunked) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil // an empty chunk would end the body
	}
	_, err := (&net.Buffers{fmt.Appendf(nil, "%x\r\n", len(p)), p, []byte("\r\n")}).WriteTo(c.conn)
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// Splice implements [tree.Splicer].
func (c chunked) Splice(f *os.File, n int64) error {
	_, err := fmt.Fprintf(c.conn, "%x\r\n", n)
	if err == nil {
		err = disk.Send(c.conn, f, n)
	}
	if err == nil {
		_, err = io.WriteString(c.conn, "\r\n")
	}
	return err
}

func (c chunked) end() error {
	_, err := io.WriteString(c.conn, "0\r\n\r\n")
	return err
}
