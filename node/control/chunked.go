package control

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"peerd/internal/disk"
)

// keepPreviousTrailer takes back the replace of a put's query. Only at the end
// of the body is it known whether the new content is fit to replace the old.
const keepPreviousTrailer = "Peerd-Keep-Previous"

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
	if _, err := fmt.Fprintf(c.conn, "%x\r\n", n); err != nil {
		return c.note(err)
	}
	missing, sendErr := disk.Send(c.conn, f, n)
	if sendErr != nil && !errors.Is(sendErr, io.EOF) {
		return c.note(sendErr)
	}
	// The chunk's length has been sent, so zeros stand in for what a file has lost.
	if _, err := c.conn.Write(append(make([]byte, missing), "\r\n"...)); err != nil {
		return c.note(err)
	}
	return sendErr
}

// begin writes a request's header.
func (c *chunked) begin(target string) error {
	const header = "POST %s HTTP/1.1\r\nHost: peerd\r\nTransfer-Encoding: chunked\r\nTrailer: %s\r\n\r\n"
	_, err := fmt.Fprintf(c.conn, header, target, keepPreviousTrailer)
	return c.note(err)
}

// end writes the last chunk, which is what makes the daemon act on the body.
func (c *chunked) end(keepPrevious bool) error {
	trailer := ""
	if keepPrevious {
		trailer = keepPreviousTrailer + ": true\r\n"
	}
	_, err := io.WriteString(c.conn, "0\r\n"+trailer+"\r\n")
	return c.note(err)
}
