package server

import (
	"errors"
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
func (c *Control) importCAR(r *http.Request) (results []control.PutResult, err error) {
	upload, err := readUpload(r)
	if err != nil {
		return nil, err
	}
	imported, err := c.Peer.Import(r.Context(), upload, r.Body)
	if errors.Is(err, car.ErrOneName) {
		err = config.Invalid(err)
	}
	for _, result := range imported {
		results = append(results, putResultOf(upload.Name, result))
	}
	return results, err
}

// get runs a get in the format that r asks for.
func (c *Control) get(r *http.Request, request content.Request) (content.Result, error) {
	if r.URL.Query().Get("format") != "car" {
		return c.Peer.Get(r.Context(), request)
	}
	started := request.Started
	request.Started = func(info dag.Info) error {
		info.Size = info.DAGSize
		return started(info)
	}
	askedForV0 := strings.Contains(r.URL.Query().Get("ref"), cid.NewCidV0(request.Ref.Root.Hash()).String())
	return c.Peer.Export(r.Context(), request, askedForV0)
}
