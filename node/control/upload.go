package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
	"time"
)

// ErrHandedOver accompanies the context's error when a put or an import was
// cancelled too late to stop it. The daemon goes on to store all of it, make its
// copies and name it, unless the pool has no room.
var ErrHandedOver = errors.New("the daemon already had all of the content")

// answerWait is how long a cancelled upload that is handed over still waits for
// its answer. The daemon may yet refuse the last bytes, and then the caller must
// not be told that they are stored.
const answerWait = 2 * time.Second

// writeBody writes a request's body, and says whether the daemon is to keep the
// content that the name had, even though the query says to replace it.
type writeBody func(body io.Writer) (keepPrevious bool, err error)

// upload speaks HTTP on a connection of its own. net/http's client would copy the
// body through a pipe, and can lose an answer that comes before the body's end.
func upload[Result any](ctx context.Context, c *Client, target string, write writeBody) (result Result, err error) {
	conn, err := c.dial(ctx)
	if err != nil {
		return result, err
	}
	defer conn.Close()
	request := &uploadRequest{body: chunked{conn: conn}}
	defer context.AfterFunc(ctx, request.cancel)()
	go request.send(ctx, target, write)

	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	handedOver, sourceErr := request.stop()
	if sourceErr != nil {
		return result, sourceErr
	}
	if err == nil {
		var body io.ReadCloser
		body, err = bodyOf(resp)
		if err != nil {
			return result, err
		}
		defer body.Close()
		err = json.NewDecoder(body).Decode(&result)
	}
	switch {
	case err == nil || !handedOver:
		return result, lost(ctx, err)
	case errors.Is(err, os.ErrDeadlineExceeded): // only a cancellation sets a deadline
		return result, fmt.Errorf("%w, but %w", ctx.Err(), ErrHandedOver)
	}
	return result, &Error{Failed, fmt.Sprintf("the daemon stopped before it had finished (%v); the content is either stored whole or absent", err)}
}

// uploadRequest is the sending half of an upload. The daemon keeps nothing of a
// body that lacks its last chunk, and finishes a put whose body has it. So the
// fate of a put is known for certain from whether that chunk was written.
type uploadRequest struct {
	body chunked

	mu         sync.Mutex // held while the last chunk is written
	handedOver bool
	sourceErr  error // why the body could not be produced
}

func (r *uploadRequest) send(ctx context.Context, target string, write writeBody) {
	keepPrevious := false
	err := r.body.begin(target)
	if err == nil {
		keepPrevious, err = write(&r.body)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		err = ctx.Err()
	}
	if err == nil {
		err = r.body.end(keepPrevious)
	}
	r.handedOver = err == nil
	// If the connection failed, the answer or its absence says why.
	if err != nil && !r.body.broken {
		r.sourceErr = err
		r.body.conn.Close()
	}
}

// stop fails all further writes, so that what it returns is final.
func (r *uploadRequest) stop() (handedOver bool, sourceErr error) {
	_ = r.body.conn.SetWriteDeadline(time.Unix(1, 0)) // it fails only if the connection is closed
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.handedOver, r.sourceErr
}

// cancel ends the wait for the answer.
func (r *uploadRequest) cancel() {
	wait := time.Duration(0)
	if handedOver, _ := r.stop(); handedOver {
		wait = answerWait
	}
	_ = r.body.conn.SetReadDeadline(time.Now().Add(wait)) // it fails only if the connection is closed
}
