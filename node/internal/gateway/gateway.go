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

	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"peerd/internal/fileref"
	"peerd/node/internal/facade"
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

// Config connects the gateway to the rest of its peer.
type Config struct {
	Peer    *facade.Peer
	Metrics prometheus.Registerer
	Log     *slog.Logger
	// Configured is the gateway's host:port as the operator wrote it.
	Configured string
}

type gateway struct {
	Config
	boxo http.Handler
	// parents has the file or folder in which a block was last linked to. Only
	// whole ones can be searched for, yet listings and verifying clients ask
	// for inner blocks by CID.
	parents *lru.Cache[cid.Cid, cid.Cid]
}

// New returns the gateway's routes.
func New(cfg Config) (http.Handler, error) {
	g := &gateway{Config: cfg}
	inner, err := boxo.NewBlocksBackend(blockservice.New(visitStore{}, nil))
	if err != nil {
		return nil, err
	}
	g.parents, err = lru.New[cid.Cid, cid.Cid](maxParents)
	if err != nil {
		return nil, err
	}
	g.boxo = boxo.NewHandler(boxo.Config{
		DeserializedResponses: true, NoDNSLink: true,
		DisableHTMLErrors:     true, // those send people to IPFS's forums
		DeprecatedXIpfsPath:   true, // the conformance suite still asks for it
		MaxConcurrentRequests: maxRequests, MaxRequestDuration: maxDuration, MetricsRegistry: cfg.Metrics,
	}, backend{inner})

	mux := http.NewServeMux()
	mux.HandleFunc("/ipfs/{cid}", g.serveCID)
	mux.HandleFunc("/ipfs/{cid}/", g.serveCID)
	mux.HandleFunc("GET /names/{name...}", g.serveName)
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "this is the gateway of a peerd network; ask it for /ipfs/CID[/path] or /names/[NAME]", http.StatusNotFound)
	})
	return mux, nil
}

func (g *gateway) serveCID(w http.ResponseWriter, r *http.Request) {
	root, _ := cid.Decode(r.PathValue("cid")) // boxo explains a bad one
	g.serve(&response{ResponseWriter: w}, r, fileref.Ref{Root: root})
}

func (g *gateway) serve(w *response, r *http.Request, ref fileref.Ref) {
	ctx, cancel := context.WithCancel(r.Context())
	v := g.newVisit(ctx, w, r, ref.Root)
	v.label = ref.Label
	defer v.close()
	defer cancel()
	g.boxo.ServeHTTP(w, r.WithContext(context.WithValue(ctx, visitKey{}, v)))
	w.begin()
	// boxo reports a CAR or a tar that has failed midway in a header that is too late
	// to be sent. If the answer then ended as usual, a part would pass for the whole.
	if cause := w.Header().Get("X-Stream-Error"); cause != "" || w.failedLate {
		if r.Context().Err() == nil { // or the client has left
			g.Log.Warn("the gateway aborted an answer that failed midway", "path", r.URL.Path, "error", cause)
		}
		panic(http.ErrAbortHandler)
	}
}

// response keeps caches from holding on to a failure, or to what a name meant.
type response struct {
	http.ResponseWriter
	mutable bool
	begun   bool
	// failedLate is set if an error's status came after the answer had begun.
	failedLate bool
}

func (w *response) WriteHeader(status int) {
	if w.begun {
		w.failedLate = w.failedLate || status >= http.StatusBadRequest
		return
	}
	w.begun = true
	if w.mutable {
		w.Header().Set("Cache-Control", "no-cache")
	}
	if status >= http.StatusBadRequest {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Del("Etag")
		w.Header().Del("Content-Disposition")
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *response) Write(p []byte) (int, error) {
	w.begin()
	return w.ResponseWriter.Write(p)
}

func (w *response) begin() {
	if !w.begun {
		w.WriteHeader(http.StatusOK)
	}
}

// Unwrap serves [http.ResponseController].
func (w *response) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// withStatus tells boxo the status for one of our errors.
func withStatus(err error) error {
	switch {
	case errors.Is(err, fileref.ErrNotFound):
		return boxo.NewErrorStatusCode(err, http.StatusNotFound)
	case errors.Is(err, dag.ErrMalformed):
		return boxo.NewErrorStatusCode(fmt.Errorf("cannot serve this: %w", err), http.StatusNotImplemented)
	}
	return err
}
