// Package dashboard serves a peer's web page, and the routes behind it, to
// whoever has the token. docs/reference/security.md has the threat model.
package dashboard

import (
	"embed"
	"io/fs"
	"mime"
	"net"
	"net/http"
	"path"

	"peerd/node/control"
	"peerd/node/internal/activity"
	"peerd/node/internal/facade"
	"peerd/node/internal/metrics"
	"peerd/node/internal/server"
)

//go:embed static
var static embed.FS

// controlRoutes are those of the control API that the page uses, beside pin.
// The invite, the settings and leaving stay on the socket.
var controlRoutes = []string{
	"GET /v1/status", "GET /v1/peers", "GET /v1/where", "GET /v1/ls", "GET /v1/search",
	"POST /v1/put", "POST /v1/unpin", "POST /v1/rm",
}

// Config connects a [Dashboard] to the rest of its peer.
type Config struct {
	Peer     *facade.Peer
	Activity *activity.Log
	Metrics  *metrics.Metrics
	// Control answers the control API.
	Control http.Handler
	// Configured is host:port as the operator wrote it, and Bound as it was bound.
	Configured, Bound string
	// Token is empty until the first link is asked for. SaveToken keeps a new one for later starts.
	Token     string
	SaveToken func(token string) error
}

// Dashboard is an [http.Handler].
type Dashboard struct {
	cfg     Config
	token   token
	tickets tickets
	routes  *http.ServeMux
}

// New returns a dashboard that only its token opens.
func New(cfg Config) *Dashboard {
	d := &Dashboard{cfg: cfg, token: token{secret: cfg.Token, save: cfg.SaveToken}, routes: http.NewServeMux()}
	d.routes.HandleFunc("GET /{$}", d.servePage)
	d.routes.Handle("GET /static/{file}", d.needPass(serveStatic))
	d.routes.HandleFunc("GET /download/{ticket}", d.download)
	d.routes.Handle("GET /ui/overview", d.needToken(d.overview))
	d.routes.Handle("GET /ui/files", d.needToken(d.files))
	d.routes.Handle("POST /ui/download", d.needToken(d.noteName(d.offerDownload)))
	d.routes.Handle("POST /v1/pin", d.needToken(d.noteName(cfg.Control.ServeHTTP)))
	for _, pattern := range controlRoutes {
		d.routes.Handle(pattern, d.needToken(cfg.Control.ServeHTTP))
	}
	d.routes.Handle("/", d.needToken(http.NotFound))
	return d
}

// Link returns the address of the page, with the token. With reset, every
// earlier link stops working.
func (d *Dashboard) Link(reset bool) (string, error) {
	secret, err := d.token.issue(reset)
	if err != nil {
		return "", err
	}
	host, port, err := net.SplitHostPort(d.cfg.Bound)
	if net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	return "http://" + net.JoinHostPort(host, port) + "/?token=" + secret, err
}

func serveStatic(w http.ResponseWriter, r *http.Request) {
	serveFile(w, http.StatusOK, r.PathValue("file"))
}

// types does not depend on the machine's own table, which may call a script plain text.
var types = map[string]string{".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

func serveFile(w http.ResponseWriter, status int, name string) {
	data, err := fs.ReadFile(static, "static/"+name)
	if err != nil {
		http.Error(w, "the dashboard has no such file", http.StatusNotFound)
		return
	}
	w.Header().Set("Content-Type", mime.FormatMediaType(types[path.Ext(name)], map[string]string{"charset": "utf-8"}))
	w.WriteHeader(status)
	_, _ = w.Write(data) // it fails only if the client has left
}

func refuse(w http.ResponseWriter, status int, why string) {
	server.Reply(w, status, control.Error{Code: control.Failed, Message: why})
}
