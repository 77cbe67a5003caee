package server

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"time"
)

// stallTimeout is how long a client on TCP may take or send nothing in the middle of
// a request. Without it, one that hangs would keep a download, its buffers and one of
// the gateway's places for good. The control socket has no such limit, since its owner
// may well pipe a get into a pager.
const stallTimeout = time.Minute

// cutOffStalled has s end the connections from l whose clients make no progress for
// timeout, and returns what s must then listen on.
func cutOffStalled(s *http.Server, l *net.TCPListener, timeout time.Duration) net.Listener {
	s.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		return context.WithValue(ctx, clientKey{}, conn)
	}
	next := s.Handler
	s.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Context().Value(clientKey{}).(*client).serve(next, w, r)
	})
	return clientListener{l, timeout}
}

type clientKey struct{}

type clientListener struct {
	*net.TCPListener
	timeout time.Duration
}

func (l clientListener) Accept() (net.Conn, error) {
	conn, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	return &client{Conn: conn, tcp: conn, timeout: l.timeout}, nil
}

// client is a connection whose writes must make progress. It does not embed the
// [net.TCPConn], whose ReadFrom would write without a deadline.
type client struct {
	net.Conn
	tcp     *net.TCPConn
	timeout time.Duration
}

// Write fails once a whole timeout has passed in which the client took no byte.
func (c *client) Write(p []byte) (written int, err error) {
	for {
		if err := c.SetWriteDeadline(time.Now().Add(c.timeout)); err != nil {
			return written, err
		}
		n, err := c.Conn.Write(p[written:])
		written += n
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
		if n == 0 {
			c.resetOnClose()
			return written, err
		}
	}
}

// CloseWrite lets net/http deliver an error that it sends before a request's body has ended.
func (c *client) CloseWrite() error { return c.tcp.CloseWrite() }

func (c *client) resetOnClose() {
	_ = c.tcp.SetLinger(0) // it fails only if the connection has ended
}

func (c *client) serve(next http.Handler, w http.ResponseWriter, r *http.Request) {
	if r.Body != http.NoBody {
		// This first deadline is for net/http, which reads a body that the handler leaves.
		c.extendReadDeadline()
		r = r.WithContext(r.Context()) // a handler must not change the request that it was given
		r.Body = &clientBody{ReadCloser: r.Body, client: c}
	}
	// In HTTP/1.0, which some proxies speak, closing the connection is how an answer
	// ends well. Only a reset tells such a client that the handler has aborted.
	aborted := true
	defer func() {
		if aborted && !r.ProtoAtLeast(1, 1) {
			c.resetOnClose()
		}
	}()
	next.ServeHTTP(w, r)
	aborted = false
}

func (c *client) extendReadDeadline() {
	_ = c.SetReadDeadline(time.Now().Add(c.timeout)) // if the connection has ended, the read says so
}

// clientBody is a request's body whose reads must make progress.
type clientBody struct {
	io.ReadCloser
	client *client
	ended  bool
}

func (b *clientBody) Read(p []byte) (int, error) {
	// After the body, net/http reads only to notice the client leaving. A deadline
	// would pass for that, and cancel a handler that is still at work.
	if !b.ended {
		b.client.extendReadDeadline()
	}
	n, err := b.ReadCloser.Read(p)
	b.ended = b.ended || err != nil
	return n, err
}
