package control

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// Version is content that one of a peer's names has or had.
type Version struct {
	Name string `json:"name"`
	// Version is its number, from 1. It is not used again while the name has any version.
	Version int    `json:"version"`
	CID     string `json:"cid"`
	Size    int64  `json:"size"`
	// Time is when it was put, by the publisher's clock.
	Time time.Time `json:"time"`
	// Current is set if the name points at it.
	Current bool `json:"current"`
}

// RemovedVersion is an older version that was removed. The other fields are those of [Naming], for its content.
type RemovedVersion struct {
	Version
	Released    bool   `json:"released,omitempty"`
	NeededBy    string `json:"needed_by,omitempty"`
	KeptBecause string `json:"kept_because,omitempty"`
}

// Restoration describes the version that a restore has made.
type Restoration struct {
	Name    string `json:"name"`
	Version int    `json:"version"`
	CID     string `json:"cid"`
	Size    int64  `json:"size"`
	Naming
}

// Versions lists the versions of a name that this peer has put, the newest first.
// Without a name, it lists those of every name that has an older one.
func (c *Client) Versions(ctx context.Context, name string) ([]Version, error) {
	return callAboutVersions[[]Version](ctx, c, http.MethodGet, "versions", url.Values{"name": {name}})
}

// Restore points a name at the content of one of its versions. That makes a new version, and removes none.
func (c *Client) Restore(ctx context.Context, name string, version int) (Restoration, error) {
	return callAboutVersions[Restoration](ctx, c, http.MethodPost, "restore", url.Values{"name": {name}, "version": {strconv.Itoa(version)}})
}

// RemoveVersion removes one older version of a name, and withdraws its content unless something else needs that.
func (c *Client) RemoveVersion(ctx context.Context, name string, version int) (Removal, error) {
	return callAboutVersions[Removal](ctx, c, http.MethodPost, "rm-versions", url.Values{"name": {name}, "version": {strconv.Itoa(version)}})
}

// RemoveAllVersions removes a name with all its versions, or only those if the name is gone already.
func (c *Client) RemoveAllVersions(ctx context.Context, name string) (Removal, error) {
	return callAboutVersions[Removal](ctx, c, http.MethodPost, "rm-versions", url.Values{"name": {name}, "version": {"all"}})
}

// CheckVersions fails if the daemon is too old to know of versions. Such a daemon would
// ignore [PutOptions.Keep] and [GetOptions.Version], so the calls that have them check first.
func (c *Client) CheckVersions(ctx context.Context) error {
	_, err := callAboutVersions[struct{}](ctx, c, http.MethodOptions, "versions", nil)
	return err
}

func callAboutVersions[T any](ctx context.Context, c *Client, method, route string, query url.Values) (T, error) {
	result, err := call[T](ctx, c, method, route, query)
	if failure, ok := errors.AsType[*Error](err); ok && *failure == *unexplained(noSuchRoute) {
		err = &Error{Failed, "the running daemon is too old to keep versions, so nothing was done; restart peerd to upgrade it"}
	}
	return result, err
}

// noSuchRoute is the status with which a daemon answers a route that it lacks.
const noSuchRoute = "404 Not Found"

// checkKeep fails unless the daemon will do as [PutOptions.Keep] says.
func (c *Client) checkKeep(ctx context.Context, opts PutOptions) error {
	if opts.Keep == 0 {
		return nil
	}
	return c.CheckVersions(ctx)
}
