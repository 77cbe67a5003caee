package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"

	"peerd/internal/local"
)

// Client talks to the daemon of one data folder. It is safe for concurrent use.
type Client struct {
	dir  string
	http *http.Client
}

// NewClient returns a client for the daemon in dataDir; empty means the
// default folder. It connects anew for each call.
func NewClient(dataDir string) (*Client, error) {
	dir, err := local.DataDir(dataDir)
	if err != nil {
		return nil, &Error{Invalid, err.Error()}
	}
	c := &Client{dir: dir}
	c.http = &http.Client{Transport: &http.Transport{
		DialContext:        func(ctx context.Context, _, _ string) (net.Conn, error) { return c.dial(ctx) },
		DisableKeepAlives:  true,
		DisableCompression: true,
	}}
	return c, nil
}

func (c *Client) dial(ctx context.Context) (net.Conn, error) {
	conn, err := local.Dial(ctx, c.dir)
	switch {
	case err == nil:
		return conn, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, fs.ErrPermission):
		return nil, &Error{Failed, fmt.Sprintf("permission denied: only the user who runs the daemon in %s may control it", c.dir)}
	}
	return nil, &Error{NoDaemon, fmt.Sprintf("no daemon is running in %s; start one with `peerd`, or point --data or PEERD_DATA at its folder", c.dir)}
}

// Status returns the peer at a glance.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, "status", nil)
}

// Peers returns the neighbours.
func (c *Client) Peers(ctx context.Context) ([]Peer, error) {
	return call[[]Peer](ctx, c, http.MethodGet, "peers", nil)
}

// Invite returns the word that lets another peer join.
func (c *Client) Invite(ctx context.Context) (Invite, error) {
	return call[Invite](ctx, c, http.MethodGet, "invite", nil)
}

// Files returns what the peer holds, oldest first.
func (c *Client) Files(ctx context.Context) ([]File, error) {
	return call[[]File](ctx, c, http.MethodGet, "files", nil)
}

// Unpin turns a pinned file into cache.
func (c *Client) Unpin(ctx context.Context, ref string) (File, error) {
	return call[File](ctx, c, http.MethodPost, "unpin", url.Values{"ref": {ref}})
}

// Set changes a setting until the daemon stops.
func (c *Client) Set(ctx context.Context, key, value string) (Setting, error) {
	return call[Setting](ctx, c, http.MethodPost, "set", url.Values{"key": {key}, "value": {value}})
}

func call[T any](ctx context.Context, c *Client, method, route string, query url.Values) (result T, err error) {
	body, err := c.open(ctx, method, route, query)
	if err != nil {
		return result, err
	}
	defer body.Close()
	return result, lost(ctx, json.NewDecoder(body).Decode(&result))
}

func target(route string, query url.Values) string { return "/v1/" + route + "?" + query.Encode() }

func (c *Client) open(ctx context.Context, method, route string, query url.Values) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://peerd"+target(route, query), nil)
	if err != nil {
		return nil, err
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, lost(ctx, err)
	}
	return bodyOf(resp)
}

// bodyOf returns a good response's body, or the error that a bad one holds.
func bodyOf(resp *http.Response) (io.ReadCloser, error) {
	if resp.StatusCode == http.StatusOK {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	failure := new(Error)
	if json.NewDecoder(resp.Body).Decode(failure) != nil || failure.Message == "" {
		return nil, unexplained(resp.Status)
	}
	return nil, failure
}

// unexplained is the error for a bad response that holds none.
func unexplained(status string) *Error {
	return &Error{Failed, fmt.Sprintf("the daemon answered %s; it may be older than this client", status)}
}

// lost explains an error on the connection to the daemon.
func lost(ctx context.Context, err error) error {
	if failure, ok := errors.AsType[*Error](err); ok {
		return failure
	}
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("the daemon stopped before it had finished: %w", err)
}
