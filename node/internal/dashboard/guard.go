package dashboard

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"

	"peerd/node/internal/server"
)

const (
	// pagePolicy lets the page load only its own files, and forbids its scripts
	// to turn text into markup.
	pagePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"require-trusted-types-for 'script'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
	// inertPolicy is for every other response: shown as a page, it has no origin and runs nothing.
	inertPolicy = "default-src 'none'; frame-ancestors 'none'; sandbox"
	// passSeconds is the longest that browsers keep a cookie.
	passSeconds = 400 * 24 * 60 * 60
)

func (d *Dashboard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", inertPolicy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "strict-origin")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	switch {
	case !server.OwnHost(r, d.cfg.Configured):
		refuse(w, http.StatusForbidden, "the dashboard answers only at localhost, at its own address and at the name in --http; open the link from `peerctl ui`")
	case foreignOrigin(r):
		refuse(w, http.StatusForbidden, "the dashboard answers no other site")
	default:
		d.routes.ServeHTTP(w, r)
	}
}

// foreignOrigin reports a request that another site has made. Following a link
// to the page is none.
func foreignOrigin(r *http.Request) bool {
	if origin := r.Header.Get("Origin"); origin != "" {
		return !strings.EqualFold(origin, "http://"+r.Host) && !strings.EqualFold(origin, "https://"+r.Host)
	}
	site, link := r.Header.Get("Sec-Fetch-Site"), r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Dest") == "document"
	return (site == "cross-site" || site == "same-site") && !link
}

func (d *Dashboard) hasToken(r *http.Request) bool {
	offered, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	return ok && matches(offered, d.token.current())
}

// cookieName keeps the peers on one host apart.
func (d *Dashboard) cookieName() string {
	id := d.cfg.Peer.ID().String()
	return "peerd-" + id[len(id)-8:]
}

func (d *Dashboard) hasPass(r *http.Request) bool {
	for _, cookie := range r.CookiesNamed(d.cookieName()) { // a page on another port can add its own
		if matches(cookie.Value, d.token.pass()) {
			return true
		}
	}
	return d.hasToken(r)
}

func (d *Dashboard) needToken(next http.HandlerFunc) http.Handler { return need(d.hasToken, next) }

func (d *Dashboard) needPass(next http.HandlerFunc) http.Handler { return need(d.hasPass, next) }

func need(allowed func(*http.Request) bool, next http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !allowed(r) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			refuse(w, http.StatusUnauthorized, "this needs the dashboard's token; open the link from `peerctl ui`")
			return
		}
		next(w, r)
	})
}

// servePage takes the token in the link once. The page then keeps it in its
// origin's storage, and the cookie lets it be loaded again.
func (d *Dashboard) servePage(w http.ResponseWriter, r *http.Request) {
	switch linked := r.URL.Query().Get("token"); {
	case matches(linked, d.token.current()):
		http.SetCookie(w, &http.Cookie{
			Name: d.cookieName(), Value: d.token.pass(), Path: "/", MaxAge: passSeconds, HttpOnly: true, SameSite: http.SameSiteLaxMode,
		})
	case linked != "" || !d.hasPass(r):
		serveLocked(w)
		return
	}
	w.Header().Set("Content-Security-Policy", pagePolicy)
	serveFile(w, http.StatusOK, "index.html")
}

const lockedStyle = `:root{color-scheme:light dark}body{font:1rem/1.6 Inter,system-ui,sans-serif;max-width:30rem;margin:20vh auto;padding:0 1.5rem}` +
	`pre{background:#8882;padding:.8rem 1rem;border-radius:.6rem;font-size:1rem}`

const lockedPage = `<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>peerd</title>
<style>%s</style>
<h1>This dashboard is locked</h1>
<p>On the peer's machine, run this and open the link that it prints:</p><pre>peerctl ui</pre>
`

// serveLocked needs no other file, since those are locked too.
func serveLocked(w http.ResponseWriter) {
	sum := sha256.Sum256([]byte(lockedStyle))
	w.Header().Set("Content-Security-Policy", inertPolicy+"; style-src 'sha256-"+base64.StdEncoding.EncodeToString(sum[:])+"'")
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("WWW-Authenticate", "Bearer")
	w.WriteHeader(http.StatusUnauthorized)
	fmt.Fprintf(w, lockedPage, lockedStyle)
}
