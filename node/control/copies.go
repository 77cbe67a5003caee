package control

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"

	"peerd/node/internal/api"
)

// Holder is a live peer that has a file, or parts of it.
type Holder struct {
	ID string `json:"id"`
	// Kind is "pinned", "copy", "cache", or "part" if it has only some parts.
	Kind string `json:"kind"`
	// Self is set for the peer that was asked.
	Self bool `json:"self"`
	Share
	// The rest is about the file, and the same for all its holders. Whole is set if
	// they have all of it together. If it is held in parts, MissingParts counts those
	// that none keeps, and Copies how many keep the part that has the fewest.
	Whole        bool `json:"whole"`
	MissingParts int  `json:"missing_parts,omitempty"`
	Copies       int  `json:"copies,omitempty"`
}

// Removal describes a file that was withdrawn.
type Removal struct {
	CID string `json:"cid"`
	// Away counts the holders that have yet to hear of it.
	Away int `json:"away"`
	// Names lists the names that were removed.
	Names []string `json:"names,omitempty"`
	Naming
	// RemovedVersions lists the older versions that were removed, and RemainingVersions those that the name still has.
	RemovedVersions   []RemovedVersion `json:"removed_versions,omitempty"`
	RemainingVersions []Version        `json:"remaining_versions,omitempty"`
}

// Verification is the result of checking a whole store.
type Verification struct {
	Files  int   `json:"files"`
	Blocks int64 `json:"blocks"`
	Bytes  int64 `json:"bytes"`
	// Damaged counts the blocks that were found damaged or missing.
	Damaged int64 `json:"damaged"`
	// Unreadable counts those behind an error of the disk, which may be intact.
	Unreadable int64 `json:"unreadable"`
	// Broken lists the files that no reachable peer could repair, and BrokenFiles describes them.
	Broken      []string `json:"broken"`
	BrokenFiles []File   `json:"broken_files,omitempty"`
	// Repairs counts how often the store's records were damaged and made good, since the daemon started.
	Repairs int64 `json:"repairs"`
	// SetAsideBytes is the size of the data that belongs to no known file.
	SetAsideBytes int64 `json:"set_aside_bytes"`
}

// Discarded says how much data was deleted.
type Discarded struct {
	Bytes int64 `json:"bytes"`
}

// Departure says what became of a leaving peer's files.
type Departure struct {
	// Left is set if everything was handed over, and the peer is stopping.
	Left  bool `json:"left"`
	Files int  `json:"files"`
	// Short counts the files with fewer copies than wanted, for want of peers.
	Short int `json:"short"`
	// Stuck lists the files that kept the peer from leaving.
	Stuck []string `json:"stuck"`
	// Unreadable counts those of them that cannot be read here, and that no other peer has whole.
	Unreadable int `json:"unreadable,omitempty"`
	// OnlyHere is set if the peer stays. It lists the files, stuck or not, of which no
	// other peer is known to keep a copy for good. A daemon of release 1 leaves it out.
	OnlyHere []string `json:"only_here,omitempty"`
}

// Where lists the live holders of a file: pinned first, then copies, parts and cache.
func (c *Client) Where(ctx context.Context, ref string) ([]Holder, error) {
	holders, err := call[[]Holder](ctx, c, http.MethodGet, "where", url.Values{"ref": {ref}})
	for i, h := range holders {
		holders[i].Whole = h.Whole || h.Kind != "part" // a daemon of release 1 does not say so
	}
	return holders, err
}

// Remove withdraws a file that this peer published, and releases its copies everywhere.
// A name's older versions stay; see [Client.RemoveAllVersions].
func (c *Client) Remove(ctx context.Context, ref string) (Removal, error) {
	return call[Removal](ctx, c, http.MethodPost, "rm", url.Values{"ref": {ref}})
}

// Verify hashes every block, and fetches again those that are damaged.
// progress is told bytes, and may be nil.
func (c *Client) Verify(ctx context.Context, progress func(done, total int64)) (Verification, error) {
	return follow[Verification](ctx, c, "verify", progress)
}

// DiscardSetAside deletes for good the data that belongs to no known file.
func (c *Client) DiscardSetAside(ctx context.Context) (Discarded, error) {
	return call[Discarded](ctx, c, http.MethodPost, "discard-set-aside", nil)
}

// Leave has the peer hand everything over and stop. progress is told files, and may be nil.
func (c *Client) Leave(ctx context.Context, progress func(done, total int64)) (Departure, error) {
	return follow[Departure](ctx, c, "leave", progress)
}

func follow[T any](ctx context.Context, c *Client, route string, progress func(done, total int64)) (result T, err error) {
	body, err := c.open(ctx, http.MethodPost, route, nil)
	if err != nil {
		return result, err
	}
	defer body.Close()
	lines := json.NewDecoder(body)
	for {
		var step api.Step
		switch err := lines.Decode(&step); {
		case err != nil:
			return result, lost(ctx, err)
		case step.Error != nil:
			return result, errorOf(step.Error)
		case step.Result != nil:
			return result, json.Unmarshal(step.Result, &result)
		case progress != nil:
			progress(step.Done, step.Total)
		}
	}
}

func errorOf(raw []byte) error {
	failure := new(Error)
	if err := json.Unmarshal(raw, failure); err != nil {
		return err
	}
	return failure
}
