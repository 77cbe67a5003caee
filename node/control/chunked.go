package control

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"peerd/internal/disk"
)

// chunked writes a request's body in HTTP's chunks. Unlike net/http's writer,
// it lets a file pass to the socket without a copy.
type chunked struct {
	conn   net.Conn
	broken bool // the connection has failed, and not the source of the body
}

func (c *chunked) note(err error) error {
	_, onConn := errors.AsType[*net.OpError](err)
	c.broken = c.broken || onConn
	return err
}

func (c *chunked) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil // an empty chunk would end the body
	}
	_, err := (&net.Buffers{fmt.Appendf(nil, "%x\r\n", len(p)), p, []byte("\r\n")}).WriteTo(c.conn)
	if err != nil {
		return 0, c.note(err)
	}
	return len(p), nil
}

// Splice implements [tree.Splicer].
func (c *chunked) Splice(f *os.File, n int64) error {
	_, err := fmt.Fprintf(c.conn, "%x\r\n", n)
	if err == nil {
		err = disk.Send(c.conn, f, n)
	}
	if err == nil {
		_, err = io.WriteString(c.conn, "\r\n")
	}
	return c.note(err)
}

// send writes a whole request.
func (c *chunked) send(target string, write func(body io.Writer) error) error {
	if _, err := fmt.Fprintf(c.conn, "POST %s HTTP/1.1\r\nHost: peerd\r\nTransfer-Encoding: chunked\r\n\r\n", target); err != nil {
		return c.note(err)
	}
	if err := write(c); err != nil {
		return err
	}
	_, err := io.WriteString(c.conn, "0\r\n\r\n")
	return c.note(err)
}
