package server

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"

	"peerd/node/control"
	"peerd/node/internal/content"
	"peerd/protocol/copies"
	"peerd/protocol/wire"
	"peerd/store"
)

var refusals = map[wire.Refusal]string{
	wire.Refusal_REFUSAL_NO_ROOM:     "no room",
	wire.Refusal_REFUSAL_NOT_ALLOWED: "this publisher is not allowed there",
	wire.Refusal_REFUSAL_BUSY:        "busy or leaving",
}

// explainRefusals returns nothing if no peer refused.
func explainRefusals(o copies.Outcome) string {
	var causes []string
	for _, refusal := range slices.Sorted(maps.Keys(o.Refusals)) {
		cause, known := refusals[refusal]
		if !known {
			cause = "could not fetch it"
		}
		causes = append(causes, fmt.Sprintf("%s (%d)", cause, o.Refusals[refusal]))
	}
	return strings.Join(causes, ", ")
}

func (c *Control) where(r *http.Request) ([]control.Holder, error) {
	ref, err := c.ref(r)
	if err != nil {
		return nil, err
	}
	found, err := c.Peer.Where(r.Context(), ref.Root)
	var holders []control.Holder
	for _, s := range found.Sources {
		if s.Parts > 0 && s.Kind == string(store.Cache) { // the strongest reason counts
			s.Kind = copies.KindPart
		}
		holders = append(holders, control.Holder{
			ID: s.ID.String(), Kind: s.Kind, Self: s.ID == c.Peer.ID(), Share: control.Share{Parts: s.Parts, OfParts: found.Parts, PartBytes: s.Bytes},
			Whole: found.Whole(), MissingParts: found.Missing, Copies: found.Copies,
		})
	}
	return holders, err
}

func (c *Control) verify(r *http.Request, progress func(done, total int64)) (control.Verification, error) {
	total := c.Peer.Usage().Used
	v, broken, err := c.Peer.Verify(r.Context(), func(v store.Verified) { progress(v.Bytes, total) })
	usage := c.Peer.Usage()
	result := control.Verification{
		Files: usage.Files, Blocks: v.Blocks, Bytes: v.Bytes, Damaged: v.Lost, Unreadable: v.Unreadable,
		Broken: []string{}, Repairs: usage.Repairs, SetAsideBytes: usage.SetAside,
	}
	slices.SortFunc(broken, func(a, b content.HeldFile) int { return strings.Compare(a.Root.String(), b.Root.String()) })
	for _, f := range broken {
		result.Broken = append(result.Broken, f.Root.String())
		result.BrokenFiles = append(result.BrokenFiles, FileOf(f))
	}
	return result, err
}

func (c *Control) discardSetAside(*http.Request) (control.Discarded, error) {
	bytes, err := c.Peer.DiscardSetAside()
	return control.Discarded{Bytes: bytes}, err
}

func (c *Control) leave(r *http.Request, progress func(done, total int64)) (control.Departure, error) {
	d, err := c.Peer.Leave(r.Context(), func(done, total int) { progress(int64(done), int64(total)) })
	return control.Departure{
		Left: err == nil && len(d.Stuck) == 0, Files: d.Files, Short: d.Short,
		Stuck: cidStrings(d.Stuck), Unreadable: d.Unreadable, OnlyHere: cidStrings(d.OnlyHere),
	}, err
}

func cidStrings(list []cid.Cid) []string {
	texts := []string{}
	for _, c := range list {
		texts = append(texts, c.String())
	}
	slices.Sort(texts)
	return texts
}
