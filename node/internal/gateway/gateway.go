// Package gateway serves the network's files over HTTP, read-only, as an IPFS
// path gateway does. boxo speaks the HTTP; this package gives it blocks, and
// reads files itself so that a range moves no block outside it.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/boxo/blockservice"
	boxo "github.com/ipfs/boxo/gateway"
	"github.com/ipfs/go-cid"
	"github.com/prometheus/client_golang/prometheus"

	"peerd/node/internal/content"
	"peerd/store/dag"
)

const (
	// maxRequests bounds those being answered at once; more get 429.
	maxRequests = 256
	// maxDuration replaces boxo's hour, which would cut off a large download.
	// Silence on the network has limits of its own.
	maxDuration = 30 * 24 * time.Hour
	// maxParents bounds the blocks of which the gateway remembers where it met them.
	maxParents = 1 << 14
)

type gateway struct {
	content *content.Service
	boxo    http.Handler
	// parents has the file or folder in which a block was last linked to. Only
	// whole ones can be searched for, yet listings and verifying clients ask
	// for inner blocks by CID.
	parents *lru.Cache[cid.Cid, cid.Cid]
}

// New returns the gateway's routes. Its metrics go to registry.
func New(c *content.Service, registry prometheus.Registerer) (http.Handler, error) {
	g := &gateway{content: c}
	inner, err := boxo.NewBlocksBackend(blockservice.New(visitStore{}, nil))
	if err != nil {
		return nil, err
	}
	if g.parents, err = lru.New[cid.Cid, cid.Cid](maxParents); err != nil {
		return nil, err
	}
	g.boxo = boxo.NewHandler(boxo.Config{
		DeserializedResponses: true, NoDNSLink: true,
		DisableHTMLErrors:     true, // those send people to IPFS's forums
		MaxConcurrentRequests: maxRequests, MaxRequestDuration: maxDuration, MetricsRegistry: registry,
	}, backend{inner})

	mux := http.NewServeMux()
	mux.HandleFunc("/ipfs/{cid}", g.serveCID)
	mux.HandleFunc("/ipfs/{cid}/", g.serveCID)
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "this is the gateway of a peerd network; ask it for /ipfs/CID[/path]", http.StatusNotFound)
	})
	return mux, nil
}

func (g *gateway) serveCID(w http.ResponseWriter, r *http.Request) {
	root, _ := cid.Decode(r.PathValue("cid")) // boxo explains a bad one
	g.serve(&response{ResponseWriter: w}, r, root)
}

func (g *gateway) serve(w *response, r *http.Request, root cid.Cid) {
	ctx, cancel := context.WithCancel(r.Context())
	v := g.newVisit(ctx, w, r, root)
	defer v.close()
	defer cancel()
	g.boxo.ServeHTTP(w, r.WithContext(context.WithValue(ctx, visitKey{}, v)))
}

// response keeps caches from holding on to a failure.
type response struct {
	http.ResponseWriter
}

func (w *response) WriteHeader(status int) {
	if status >= http.StatusBadRequest {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Del("Etag")
		w.Header().Del("Content-Disposition")
	}
	w.ResponseWriter.WriteHeader(status)
}

// Unwrap serves [http.ResponseController].
func (w *response) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// withStatus tells boxo the status for one of our errors.
func withStatus(err error) error {
	switch {
	case errors.Is(err, content.ErrNotFound):
		return boxo.NewErrorStatusCode(err, http.StatusNotFound)
	case errors.Is(err, dag.ErrMalformed):
		return boxo.NewErrorStatusCode(fmt.Errorf("cannot serve this: %w", err), http.StatusNotImplemented)
	}
	return err
}
