package server

import (
	"errors"
	"net/http"

	"peerd/internal/names"
	"peerd/internal/usecase"
	"peerd/node/config"
	"peerd/node/control"
)

func (c *Control) versionRoutes(mux *http.ServeMux) {
	route(mux, "GET /v1/versions", c.versions)
	// This is how a client tells that the parameters about versions will not be ignored.
	route(mux, "OPTIONS /v1/versions", func(*http.Request) (struct{}, error) { return struct{}{}, nil })
	route(mux, "POST /v1/restore", c.restore)
	route(mux, "POST /v1/rm-versions", c.removeVersions)
}

// versionNumber reads the parameter that names a version.
func versionNumber(r *http.Request) (int, error) {
	n, err := number(r, "version")
	if err == nil && n == 0 {
		err = config.Invalid(errors.New("versions are numbered from 1"))
	}
	return int(n), err
}

func versionOf(v names.Version) control.Version {
	return control.Version{Name: v.Name, Version: v.Number, CID: v.Root.String(), Size: v.Size, Time: v.Time.UTC(), Current: v.Current}
}

func versionsOf(versions []names.Version) []control.Version {
	list := []control.Version{}
	for _, v := range versions {
		list = append(list, versionOf(v))
	}
	return list
}

func (c *Control) versions(r *http.Request) ([]control.Version, error) {
	versions, err := c.Peer.Versions(r.Context(), r.URL.Query().Get("name"))
	return versionsOf(versions), err
}

func (c *Control) restore(r *http.Request) (control.Restoration, error) {
	number, err := versionNumber(r)
	if err != nil {
		return control.Restoration{}, err
	}
	restored, err := c.Peer.Restore(r.Context(), r.URL.Query().Get("name"), number)
	v := restored.Version
	result := control.Restoration{
		Name: v.Name, Version: v.Number, CID: v.Root.String(), Size: v.Size, Naming: namingOf(restored.Listing, usecase.Fate{}),
	}
	if restored.Previous.Defined() {
		result.Previous = restored.Previous.String()
	}
	return result, err
}

func (c *Control) removeVersions(r *http.Request) (control.Removal, error) {
	name := r.URL.Query().Get("name")
	if r.URL.Query().Get("version") == "all" {
		removal, err := c.Peer.RemoveAllVersions(r.Context(), name)
		return removalOf(removal), err
	}
	number, err := versionNumber(r)
	if err != nil {
		return control.Removal{}, err
	}
	removal, err := c.Peer.RemoveVersion(r.Context(), name, number)
	return removalOf(removal), err
}
