package server

import (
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
	p, err := c.readPut(r)
	if err != nil {
		return nil, err
	}
	roots, err := c.Content.Import(r.Context(), p.Name, p.size, r.Body)
	if errors.Is(err, car.ErrOneName) {
		err = config.Invalid(err)
	}
	if err != nil {
		return nil, err
	}
	// A CARv2 ends in an index, and only at the body's end does the server notice a client leaving.
	_, _ = io.Copy(io.Discard, r.Body)
	var results []control.PutResult
	for _, root := range roots {
		result, err := c.publish(r.Context(), root.File, p)
		if err != nil {
			return nil, err
		}
		result.CID = root.Spelled.String()
		results = append(results, result)
	}
	return results, nil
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
