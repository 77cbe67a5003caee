package gateway

import (
	"context"
	"errors"
	"html/template"
	"net"
	"net/http"
	"net/url"
	"strings"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/text"
	"peerd/node/internal/server"
	"peerd/protocol/catalog"
	"peerd/store/dag"
)

// maxListed bounds one page of names.
const maxListed = 1000

// serveName answers as for the CID and path that a name means just now, or else
// lists the names that begin with it.
func (g *gateway) serveName(rw http.ResponseWriter, r *http.Request) {
	w, name := &response{ResponseWriter: rw, mutable: true}, r.PathValue("name")
	// Names can be listed, so a web site must not reach them through its visitor's loopback.
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	onLoopback := local != nil && local.IP.IsLoopback()
	if onLoopback && !server.OwnHost(r, g.Configured) {
		http.Error(w, "on loopback, names are served only at localhost and at the name in --gateway", http.StatusForbidden)
		return
	}
	if name == "" {
		g.listNames(w, r, "", nil)
		return
	}
	ref, err := g.Peer.Resolve(r.Context(), "./"+name) // a name may look like a CID
	switch {
	case errors.Is(err, fileref.ErrNotFound):
		g.listNames(w, r, strings.TrimSuffix(name, "/")+"/", err)
	case err != nil:
		fail(w, err)
	default:
		// boxo takes its redirects and a listing's links from RequestURI, which stays.
		r = r.Clone(r.Context())
		r.URL.Path, r.URL.RawPath = strings.Join(append([]string{"/ipfs", ref.Root.String()}, ref.Path...), "/"), ""
		r.Header.Del("If-Modified-Since") // a name's new content may have an older time
		g.serve(w, r, ref)
	}
}

func fail(w http.ResponseWriter, err error) {
	status := http.StatusInternalServerError
	switch {
	case errors.Is(err, fileref.ErrNotFound), errors.Is(err, dag.ErrNoEntry):
		status = http.StatusNotFound
	case errors.Is(err, catalog.ErrBadName), errors.Is(err, fileref.ErrInvalid):
		status = http.StatusBadRequest
	case errors.Is(err, names.ErrAmbiguous):
		status = http.StatusConflict
	case errors.Is(err, names.ErrIncomplete):
		status = http.StatusServiceUnavailable
	}
	http.Error(w, text.Printable(err.Error()), status)
}

// page is one level of names.
type page struct {
	Prefix string
	Rows   []row
	Next   string // where the next page begins, if there is one
	Whole  bool
}

type row struct{ Link, Name, Size string }

var pageTemplate = template.Must(template.New("").Parse(`<!doctype html>
<meta charset="utf-8"><meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">
<title>/names/{{.Prefix}}</title>
<style>body{font:1rem/1.7 system-ui,sans-serif;max-width:50rem;margin:2rem auto;padding:0 1rem;overflow-wrap:anywhere}table{width:100%}td+td{text-align:right;white-space:nowrap}</style>
<h1>/names/{{.Prefix}}</h1>
{{if not .Whole}}<p>Names may be missing, since some peers did not answer.{{else if not .Rows}}<p>No names yet.{{end}}
<table>
{{if .Prefix}}<tr><td><a href="../">../</a>{{end}}
{{range .Rows}}<tr><td><a href="{{.Link}}">{{.Name}}</a><td>{{.Size}}
{{end}}</table>
{{with .Next}}<p><a href="?from={{.}}">More</a>{{end}}
`))

// listNames fails with absent if that is set and no name begins with prefix.
func (g *gateway) listNames(w http.ResponseWriter, r *http.Request, prefix string, absent error) {
	p, err := g.readPage(r.Context(), prefix, r.URL.Query().Get("from"))
	switch {
	case err != nil:
		fail(w, err)
	case len(p.Rows) == 0 && absent != nil:
		fail(w, absent)
	case !strings.HasSuffix(r.URL.Path, "/"):
		http.Redirect(w, r, r.URL.EscapedPath()+"/", http.StatusFound)
	default:
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		_ = pageTemplate.Execute(w, p) // it fails only if the client has left
	}
}

func (g *gateway) readPage(ctx context.Context, prefix, from string) (p page, err error) {
	q, err := names.Query{Prefix: prefix, From: from, Limit: maxListed + 1}.Clean()
	if err != nil {
		return p, err
	}
	p.Prefix = text.Printable(q.Prefix)
	p.Whole, err = g.Peer.List(ctx, q, func(items []names.Item) error {
		for _, item := range items {
			if len(p.Rows) == maxListed {
				p.Next = strings.TrimSuffix(item.Name, "/") // or the next page would open that folder
				break
			}
			name, size := strings.TrimPrefix(item.Name, q.Prefix), ""
			if item.Record != nil {
				size = text.Size(int64(item.Record.GetSize()))
			}
			if item.Record.GetFolder() {
				name += "/"
			}
			p.Rows = append(p.Rows, row{Link: "./" + (&url.URL{Path: name}).EscapedPath(), Name: text.Printable(name), Size: size})
		}
		return nil
	})
	return p, err
}
