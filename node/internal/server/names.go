package server

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/usecase"
	"peerd/node/config"
	"peerd/node/control"
	"peerd/node/internal/api"
	"peerd/protocol/wire"
)

// ref reads a request's CID or name, and the version of that name if it asks for one.
func (c *Control) ref(r *http.Request) (fileref.Ref, error) {
	if !r.URL.Query().Has("version") {
		return c.Peer.Resolve(r.Context(), r.URL.Query().Get("ref"))
	}
	number, err := versionNumber(r)
	if err != nil {
		return fileref.Ref{}, err
	}
	return c.Peer.ResolveVersion(r.Context(), r.URL.Query().Get("ref"), number)
}

func namingOf(l names.Listing, f usecase.Fate) control.Naming {
	n := control.Naming{Released: f.Released, NeededBy: f.NeededBy, KeptBecause: f.KeptBecause}
	if l.Unlisted != nil {
		n.Unlisted, n.Alone = l.Unlisted.Error(), l.Isolated
	}
	return n
}

func (c *Control) remove(r *http.Request) (control.Removal, error) {
	if r.URL.Query().Has("version") { // ignoring it would remove the current one
		return control.Removal{}, config.Invalid(errors.New("rm takes no version; use /v1/rm-versions"))
	}
	removal, err := c.Peer.Remove(r.Context(), r.URL.Query().Get("ref"))
	return removalOf(removal), err
}

func removalOf(r usecase.Removal) control.Removal {
	removal := control.Removal{
		CID: r.Root.String(), Away: r.Unaware, Names: r.Names, Naming: namingOf(r.Listing, r.Fate), RemainingVersions: versionsOf(r.Remaining),
	}
	for _, p := range r.Pruned {
		removal.RemovedVersions = append(removal.RemovedVersions, control.RemovedVersion{
			Version: versionOf(p.Version), Released: p.Released, NeededBy: p.NeededBy, KeptBecause: p.KeptBecause,
		})
	}
	return removal
}

func entryOf(r *wire.Record) control.Entry {
	return control.Entry{
		Name: r.GetName(), CID: names.CID(r).String(), Size: int64(r.GetSize()), Folder: r.GetFolder(),
		Publisher: peer.ID(r.GetPublisher()).String(), Tags: r.GetTags(), Ref: names.RefOf(r),
	}
}

// list answers with a line of JSON for each page.
func (c *Control) list(w http.ResponseWriter, r *http.Request) {
	params := r.URL.Query()
	limit, limitErr := number(r, "limit")
	q, err := names.Query{
		Prefix: params.Get("prefix"), From: params.Get("from"), To: params.Get("to"), Recursive: params.Get("recursive") == "true", Limit: int(limit),
	}.Clean()
	if err != nil || limitErr != nil {
		fail(w, cmp.Or(limitErr, config.Invalid(err)))
		return
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	send := func(page api.Page[control.Entry]) error {
		return cmp.Or(json.NewEncoder(w).Encode(page), http.NewResponseController(w).Flush())
	}
	whole, err := c.Peer.List(r.Context(), q, func(items []names.Item) error {
		entries := make([]control.Entry, len(items))
		for i, item := range items {
			entries[i] = control.Entry{Name: item.Name, Folder: true}
			if item.Record != nil {
				entries[i] = entryOf(item.Record)
			}
		}
		return send(api.Page[control.Entry]{Entries: entries})
	})
	if err == nil && !whole {
		err = fmt.Errorf("names may be missing from this list: %w; %s", names.ErrIncomplete, names.WaitOrAccept)
	}
	last := api.Page[control.Entry]{End: err == nil}
	if err != nil {
		failure, _ := classify(err)
		last.Error, _ = json.Marshal(failure) // plain fields cannot fail
	}
	_ = send(last) // it fails only if the client has left
}
