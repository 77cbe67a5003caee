package control

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net/http"
)

// Import pins and shares the files and folders at the roots of a CAR, and
// returns one result for each, with the CID as the CAR spells it. size is the
// CAR's length, or 0 if that is unknown. Of the options, those about a tree on
// disk are ignored. If it fails, a read of car may still be under way.
func (c *Client) Import(ctx context.Context, car io.Reader, size int64, opts PutOptions) (results []PutResult, err error) {
	conn, err := c.dial(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	source := &carSource{r: car, size: size, report: opts.Progress, failed: make(chan error, 1), abort: conn}
	query := opts.query(size)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://peerd"+target("import", query), source)
	if err != nil {
		return nil, err
	}
	// A refusal can come long before the body's end. It, or its absence, says why a write failed.
	go func() { _ = req.Write(conn) }()
	resp, err := http.ReadResponse(bufio.NewReader(conn), req)
	if len(source.failed) > 0 {
		return nil, <-source.failed
	}
	if err != nil {
		return nil, lost(ctx, err)
	}
	body, err := bodyOf(resp)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return results, lost(ctx, json.NewDecoder(body).Decode(&results))
}

// carSource reports progress, and ends the request if the CAR cannot be read.
type carSource struct {
	r          io.Reader
	done, size int64
	report     func(done, total int64)
	failed     chan error
	abort      io.Closer
}

func (s *carSource) Read(p []byte) (int, error) {
	n, err := s.r.Read(p)
	if s.done += int64(n); s.report != nil {
		s.report(s.done, s.size)
	}
	if err != nil && err != io.EOF && len(s.failed) == 0 {
		s.failed <- err
		s.abort.Close()
	}
	return n, err
}
