package server

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/pprof"
	"slices"
	"time"

	"peerd/internal/fileref"
	"peerd/internal/loop"
	"peerd/internal/names"
	"peerd/internal/tree"
	"peerd/internal/usecase"
	"peerd/node/config"
	"peerd/node/control"
	"peerd/node/internal/content"
	"peerd/node/internal/facade"
	"peerd/protocol/catalog"
	"peerd/store"
	"peerd/store/dag"
)

// Control is the control API of one peer.
type Control struct {
	Peer   *facade.Peer
	Status func() control.Status
	Invite func() (string, error)
	Set    func(key, value string) (control.Setting, error)
}

// Handler returns the routes. Whoever can reach them is trusted.
func (c *Control) Handler() http.Handler {
	mux := http.NewServeMux()
	route(mux, "GET /v1/status", func(*http.Request) (control.Status, error) { return c.Status(), nil })
	route(mux, "GET /v1/peers", c.peers)
	route(mux, "GET /v1/files", c.files)
	route(mux, "GET /v1/invite", func(*http.Request) (control.Invite, error) {
		word, err := c.Invite()
		return control.Invite{Invite: word}, err
	})
	route(mux, "POST /v1/set", func(r *http.Request) (control.Setting, error) {
		return c.Set(r.URL.Query().Get("key"), r.URL.Query().Get("value"))
	})
	uploadRoute(mux, "POST /v1/put", c.put)
	uploadRoute(mux, "POST /v1/import", c.importCAR)
	route(mux, "POST /v1/unpin", c.unpin)
	mux.HandleFunc("GET /v1/ls", c.list)
	route(mux, "GET /v1/search", c.search)
	route(mux, "GET /v1/where", c.where)
	route(mux, "POST /v1/rm", c.remove)
	c.versionRoutes(mux)
	task(mux, "POST /v1/verify", c.verify)
	route(mux, "POST /v1/accept-loss", c.acceptLoss)
	route(mux, "POST /v1/discard-set-aside", c.discardSetAside)
	task(mux, "POST /v1/leave", c.leave)
	mux.HandleFunc("POST /v1/get", func(w http.ResponseWriter, r *http.Request) { c.fetch(w, r, false) })
	mux.HandleFunc("POST /v1/pin", func(w http.ResponseWriter, r *http.Request) { c.fetch(w, r, true) })
	mux.HandleFunc("GET /debug/pprof/", pprof.Index)
	mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	return mux
}

func route[T any](mux *http.ServeMux, pattern string, answer func(*http.Request) (T, error)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		result, err := answer(r)
		if err != nil {
			fail(w, err)
			return
		}
		reply(w, http.StatusOK, result)
	})
}

var (
	// errStopping is the cause with which [Serve] cancels the requests under way.
	errStopping      = errors.New("the daemon is stopping")
	errUploadStopped = fmt.Errorf("%w; the content is either stored whole or absent", errStopping)
)

// uploadRoute is [route] for a request with a body, which may be waiting for its
// client's input when the daemon stops.
func uploadRoute[T any](mux *http.ServeMux, pattern string, answer func(*http.Request) (T, error)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		interrupted := make(chan struct{})
		stop := context.AfterFunc(r.Context(), func() {
			defer close(interrupted)
			_ = http.NewResponseController(w).SetReadDeadline(time.Now()) // it fails only if the client has left
		})
		result, err := answer(r)
		if !stop() {
			<-interrupted // w must not be used after the handler has returned
		}
		switch {
		case err == nil:
			reply(w, http.StatusOK, result)
		case errors.Is(context.Cause(r.Context()), errStopping):
			fail(w, errUploadStopped)
		default:
			fail(w, err)
		}
	})
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the client has left
}

func fail(w http.ResponseWriter, err error) {
	failure, status := classify(err)
	w.Header().Set("Connection", "close") // or the server would first read on in the request
	reply(w, status, failure)
}

// classify is the one place where an error gets its code.
func classify(err error) (control.Error, int) {
	is := func(targets ...error) bool {
		return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
	}
	switch {
	case is(fileref.ErrNotFound, dag.ErrNoEntry):
		return control.Error{Code: control.NotFound, Message: err.Error()}, http.StatusNotFound
	case is(store.ErrNoSpace, usecase.ErrPoolFull):
		return control.Error{Code: control.NoSpace, Message: err.Error()}, http.StatusInsufficientStorage
	case is(fileref.ErrInvalid, catalog.ErrBadName, names.ErrInFolder, config.ErrInvalid, tree.ErrBadStream):
		return control.Error{Code: control.Invalid, Message: err.Error()}, http.StatusBadRequest
	case is(names.ErrIncomplete):
		return control.Error{Code: control.Partial, Message: err.Error()}, http.StatusServiceUnavailable
	case is(context.Canceled, loop.ErrClosed):
		return control.Error{Code: control.Failed, Message: errStopping.Error()}, http.StatusServiceUnavailable
	case is(errStopping):
		return control.Error{Code: control.Failed, Message: err.Error()}, http.StatusServiceUnavailable
	}
	return control.Error{Code: control.Failed, Message: err.Error()}, http.StatusInternalServerError
}

func (c *Control) peers(*http.Request) ([]control.Peer, error) {
	peers := []control.Peer{}
	for _, n := range c.Peer.Neighbours() {
		reach, relay := c.Peer.Reach(n.ID)
		peers = append(peers, control.Peer{
			ID: n.ID.String(), Load: n.Storage, Access: n.Access, Degree: n.Degree,
			Fixed: n.Fixed, RTTMillis: float64(n.RTT.Microseconds()) / 1000,
			Reach: reach, Relay: relay.String(),
		})
	}
	return peers, nil
}

func (c *Control) files(*http.Request) ([]control.File, error) {
	files := []control.File{}
	for _, f := range c.Peer.Files() {
		files = append(files, FileOf(f))
	}
	return files, nil
}

// FileOf describes a file as the control API does.
func FileOf(f content.HeldFile) control.File {
	return control.File{
		CID: f.Root.String(), Name: f.Name, Size: f.Size, Kind: string(f.Kind), Damaged: f.Damaged, Unreadable: f.Unreadable, Added: f.Added,
		Share: control.Share{Parts: f.Parts, OfParts: f.OfParts, PartBytes: f.PartBytes},
	}
}

func (c *Control) unpin(r *http.Request) (control.File, error) {
	ref, err := c.ref(r)
	if err != nil {
		return control.File{}, err
	}
	file, last, err := c.Peer.Unpin(r.Context(), ref)
	unpinned := FileOf(file)
	unpinned.LastCopy = last
	return unpinned, err
}
