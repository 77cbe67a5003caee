package server

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/ipfs/go-cid"

	"peerd/node/config"
	"peerd/node/control"
	"peerd/node/internal/content"
	"peerd/store/car"
	"peerd/store/dag"
)

// importCAR shares each root of the CAR in the body as a put would.
func (c *Control) importCAR(r *http.Request) ([]control.PutResult, error) {
	var roots []car.Root
	results, err := c.publish(r, func(p putParams, accept func(content.Staged) error) (err error) {
		// A client that leaves early ends the body. One that leaves later must not end the import.
		ctx := context.WithoutCancel(r.Context())
		roots, err = c.Content.Import(ctx, p.Name, p.size, r.Body, func(staged content.Staged) error {
			if _, err := io.Copy(io.Discard, r.Body); err != nil { // a CARv2 ends in an index
				return err
			}
			return accept(staged)
		})
		return err
	})
	if errors.Is(err, car.ErrOneName) {
		err = config.Invalid(err)
	}
	for i := range results {
		results[i].CID = roots[i].Spelled.String()
	}
	return results, err
}

// get runs a get in the format that r asks for.
func (c *Control) get(r *http.Request, request content.Request) (content.Result, error) {
	if r.URL.Query().Get("format") != "car" {
		return c.Content.Get(r.Context(), request)
	}
	started := request.Started
	request.Started = func(info dag.Info) error {
		info.Size = info.DAGSize
		return started(info)
	}
	askedForV0 := strings.Contains(r.URL.Query().Get("ref"), cid.NewCidV0(request.Ref.Root.Hash()).String())
	return c.Content.Export(r.Context(), request, askedForV0)
}
