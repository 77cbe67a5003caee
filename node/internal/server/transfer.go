package server

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/tree"
	"peerd/internal/usecase"
	"peerd/node/config"
	"peerd/node/control"
	"peerd/node/internal/api"
	"peerd/node/internal/content"
	"peerd/node/internal/facade"
	"peerd/node/internal/overlay"
	"peerd/protocol/wire"
	"peerd/store/dag"
)

// progressEvery paces a pin's notes of progress.
const progressEvery = 100 * time.Millisecond

// number reads an optional parameter that cannot be negative.
func number(r *http.Request, name string) (int64, error) {
	n, err := strconv.ParseUint(cmp.Or(r.URL.Query().Get(name), "0"), 10, 63)
	if err != nil {
		return 0, config.Invalid(fmt.Errorf("%s must be a whole number, not %q", name, r.URL.Query().Get(name)))
	}
	return int64(n), nil
}

// keepPreviousTrailer is how a client says, after the body, that its input was unsound.
const keepPreviousTrailer = "Peerd-Keep-Previous"

// readUpload reads the parameters of a put or an import.
func readUpload(r *http.Request) (facade.Upload, error) {
	size, sizeErr := number(r, "size")
	copies, copiesErr := number(r, "copies")
	keep, keepErr := number(r, "keep")
	if err := cmp.Or(sizeErr, copiesErr, keepErr); err != nil {
		return facade.Upload{}, err
	}
	if copies > wire.MaxCopies {
		return facade.Upload{}, config.Invalid(fmt.Errorf("a file can have at most %d copies, not %d", wire.MaxCopies, copies))
	}
	q := r.URL.Query()
	// Release 1 replaces without regard to safety, and takes "if-safe" for no.
	replace := q.Get("replace") == "true" || q.Get("replace") == "if-safe"
	put, err := usecase.Put{
		Name: q.Get("name"), Tags: q["tag"], Copies: int(copies), NoIndex: q.Get("index") == "false", Replace: replace,
		NoPin: q.Get("pin") == "false",
		Keep:  int(keep),
	}.Clean()
	if err != nil {
		return facade.Upload{}, config.Invalid(err)
	}
	suspect := func() bool { return r.Trailer.Get(keepPreviousTrailer) == "true" }
	return facade.Upload{Put: put, Size: size, Suspect: suspect}, nil
}

func (c *Control) put(r *http.Request) (control.PutResult, error) {
	upload, err := readUpload(r)
	if err != nil {
		return control.PutResult{}, err
	}
	result, err := c.Peer.Put(r.Context(), upload, func(sink tree.Sink) error { return readTree(r.Body, sink) })
	return putResultOf(upload.Name, result), err
}

// readTree reads on to the body's end, which is the client's word that the put is meant.
func readTree(body io.Reader, sink tree.Sink) error {
	if err := tree.NewDecoder(body, nil).Decode(sink); err != nil {
		return err
	}
	_, err := io.CopyN(io.Discard, body, 1)
	if errors.Is(err, io.EOF) {
		return nil
	}
	return cmp.Or(err, tree.ErrBadStream)
}

func putResultOf(name string, r usecase.PutResult) control.PutResult {
	naming := namingOf(r.Listing, r.Fate)
	naming.Cataloguing = r.Cataloguing
	if r.Previous.Defined() {
		naming.Previous = r.Previous.String()
	}
	if r.SupersededBy.Defined() {
		naming.SupersededBy = r.SupersededBy.String()
	}
	return control.PutResult{
		CID: r.Root.String(), Name: name, Size: r.Size, Pinned: r.Pinned, Copies: r.Copies, Wanted: r.Wanted, Refused: explainRefusals(r.Outcome), Naming: naming,
		Version: r.Version.Number, Pruned: len(r.Pruned), NotPrunedBecause: r.NotPrunedBecause,
	}
}

// fetch answers a get or a pin with a tree stream. A failure before anything
// is found is an ordinary error response; a later one is the stream's last note.
func (c *Control) fetch(w http.ResponseWriter, r *http.Request, pin bool) {
	ref, err := c.ref(r)
	if err != nil {
		fail(w, err)
		return
	}
	timeout, err := time.ParseDuration(cmp.Or(r.URL.Query().Get("timeout"), "0"))
	if err != nil || timeout < 0 {
		fail(w, config.Invalid(errors.New("timeout must be a duration such as 30s")))
		return
	}
	out := &notes{w: w, Encoder: tree.NewEncoder(w)}
	request := content.Request{Ref: ref, Pin: pin, Timeout: timeout, Sink: out.Encoder}
	request.Started = func(info dag.Info) error {
		w.Header().Set("Content-Type", "application/x-peerd-tree")
		return out.send(api.Note{Start: &api.Start{Name: []byte(ref.Name()), Size: info.Size}})
	}
	if pin {
		request.Sink, request.Progress = tree.Discard{}, out.progress
	}
	result, err := c.get(r, request)
	var last api.Note
	switch {
	case err == nil:
		last.Result, _ = json.Marshal(c.resultOf(result)) // plain fields cannot fail
	case out.last.IsZero():
		fail(w, err)
		return
	default:
		failure, _ := classify(err)
		last.Error, _ = json.Marshal(failure)
	}
	_ = out.send(last) // it fails only if the client has left
}

type notes struct {
	*tree.Encoder
	w    http.ResponseWriter
	last time.Time
}

func (n *notes) send(note api.Note) error {
	n.last = time.Now()
	raw, err := json.Marshal(note)
	if err != nil {
		return err
	}
	if err := n.Note(raw); err != nil {
		return err
	}
	return http.NewResponseController(n.w).Flush()
}

func (n *notes) progress(bytes int64) error {
	if time.Since(n.last) < progressEvery {
		return nil
	}
	return n.send(api.Note{Passed: bytes})
}

func (c *Control) resultOf(r content.Result) control.GetResult {
	result := control.GetResult{CID: r.CID.String(), Size: r.Size, FoundBy: r.FoundBy, Hops: r.Hops(), Sources: len(r.Sources)}
	result.MayBeOutdated = r.MayBeOutdated
	if file, held := c.Peer.File(r.CID); held {
		result.Kind = string(file.Kind)
	}
	for _, step := range r.Trail {
		result.Trace = append(result.Trace, control.Hop{
			ID: peer.ID(step.Peer).String(), Decision: overlay.DecisionName(step.Decision), To: peer.ID(step.To).String(),
		})
	}
	if r.Holder != "" {
		result.Trace = append(result.Trace, control.Hop{ID: peer.ID(r.Holder).String(), Decision: "served"})
	}
	return result
}
