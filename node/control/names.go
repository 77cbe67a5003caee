package control

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"

	"peerd/node/internal/api"
)

// Partial is the code of an answer that may be short, because peers did not answer.
const Partial Code = "partial"

// Entry is one name.
type Entry struct {
	// Name ends in a slash if it is only what some names begin with. It then has
	// no CID, size or publisher.
	Name   string `json:"name"`
	CID    string `json:"cid"`
	Size   int64  `json:"size"`
	Folder bool   `json:"folder"`
	// Publisher is the ID of the peer that signed the name.
	Publisher string   `json:"publisher,omitempty"`
	Tags      []string `json:"tags,omitempty"`
	// Ref is what gets this entry, if Name does not because it reads as another CID.
	Ref string `json:"ref,omitempty"`
}

// RingStatus is a peer's place on the name ring.
type RingStatus struct {
	Joined bool `json:"joined"`
	// The peer owns the names between From and To, around the end of the
	// alphabet if To is not the greater. A peer that is alone owns all.
	From string `json:"from"`
	To   string `json:"to"`
	// Predecessor and Successor are peer IDs; empty for a peer that is alone.
	Predecessor string `json:"predecessor"`
	Successor   string `json:"successor"`
	// Records counts the names that it owns, and Kept all the records that it
	// stores, with backups and removals.
	Records int `json:"records"`
	Kept    int `json:"kept"`
	// Whole is false while it lacks some of the records that it owns.
	Whole bool `json:"whole"`
	// Unlisted counts this peer's own names that are on their way to the ring,
	// and Cataloguing its folders whose entries are.
	Unlisted    int `json:"unlisted"`
	Cataloguing int `json:"cataloguing"`
}

// Naming says what a put or a removal did about names.
type Naming struct {
	// Previous is the other content that the name had before a put.
	Previous string `json:"previous,omitempty"`
	// Released is set if the content that lost the name was withdrawn. If that
	// was asked for and not done, NeededBy is a name that still needs it.
	Released bool   `json:"released,omitempty"`
	NeededBy string `json:"needed_by,omitempty"`
	// KeptBecause is a clause that gives any other reason why content that was to
	// be withdrawn stays, such as "the new content has 1 of its 3 copies".
	KeptBecause string `json:"kept_because,omitempty"`
	// SupersededBy is the other content that a later put gave the name before this put had ended.
	SupersededBy string `json:"superseded_by,omitempty"`
	// Cataloguing is set if the entries of a folder are being listed in the background.
	Cataloguing bool `json:"cataloguing,omitempty"`
	// Unlisted says why other peers do not see the change yet. The daemon goes on
	// trying. Alone is set if the only cause is that it has reached none.
	Unlisted string `json:"unlisted,omitempty"`
	Alone    bool   `json:"alone,omitempty"`
}

// ListOptions say which names to list. The zero value is the top level.
type ListOptions struct {
	// Prefix is what the names begin with. From is included and To is not.
	Prefix, From, To string
	// Recursive lists the files at every depth, and not one level.
	Recursive bool
	// Limit is the most entries wanted; 0 means all.
	Limit int
}

// List shows visit the names in byte order, some at a time as they arrive. If
// some may be missing, it ends with an [Error] whose code is [Partial].
func (c *Client) List(ctx context.Context, opts ListOptions, visit func([]Entry) error) error {
	body, err := c.open(ctx, http.MethodGet, "ls", url.Values{
		"prefix": {opts.Prefix}, "from": {opts.From}, "to": {opts.To},
		"recursive": {strconv.FormatBool(opts.Recursive)}, "limit": {strconv.Itoa(opts.Limit)},
	})
	if err != nil {
		return err
	}
	defer body.Close()
	lines := json.NewDecoder(body)
	for {
		var page api.Page[Entry]
		switch err := lines.Decode(&page); {
		case err != nil:
			return lost(ctx, err)
		case page.Error != nil:
			return errorOf(page.Error)
		case page.End:
			return nil
		}
		if err := visit(page.Entries); err != nil {
			return err
		}
	}
}
