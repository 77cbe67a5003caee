package node_test

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// dashboard returns the page's origin and its token.
func (p *peer) dashboard(reset bool) (origin, token string) {
	p.t.Helper()
	link, err := p.Dashboard(p.t.Context(), reset)
	testkit.Check(p.t, err)
	parsed, err := url.Parse(link.URL)
	testkit.Check(p.t, err)
	return "http://" + parsed.Host, parsed.Query().Get("token")
}

func TestOnlyMetricsAndHealthNeedNoTokenOriginOrHost(t *testing.T) {
	t.Parallel()
	p := start(t)
	f := p.put(1, 10)
	for _, early := range []string{"/?token=", "/v1/status"} { // before there is a token, nothing is one
		ask(t, "GET", "http://"+p.status().HTTP+early, "Authorization", "Bearer ").want(t, http.StatusUnauthorized)
	}
	origin, token := p.dashboard(false)
	bearer := "Bearer " + token
	cookie, _, _ := strings.Cut(ask(t, "GET", origin+"/?token="+token).want(t, http.StatusOK).header.Get("Set-Cookie"), ";")
	if cookie == "" || strings.Contains(cookie, token) {
		t.Fatalf("the cookie is %q", cookie)
	}
	for _, route := range []string{
		"GET /", "GET /static/app.js", "GET /ui/overview", "GET /ui/files", "POST /ui/download",
		"GET /v1/status", "GET /v1/peers", "GET /v1/ls", "GET /v1/where", "POST /v1/pin", "POST /v1/unpin", "POST /v1/rm",
	} {
		method, path, _ := strings.Cut(route, " ")
		target := origin + path + "?ref=" + f.cid
		ask(t, method, target).want(t, http.StatusUnauthorized, "peerctl ui")
		ask(t, method, target, "Authorization", bearer+"X").want(t, http.StatusUnauthorized)
		for _, foreign := range [][]string{
			{"Origin", "http://site.invalid"}, {"Origin", "null"}, {"Origin", "http://127.0.0.1:1"}, {"Sec-Fetch-Site", "same-site"},
			{"Host", "site.invalid"}, {"Host", "localhost.site.invalid"}, {"Host", "192.0.2.1:4780"},
		} {
			ask(t, method, target+"&token="+token, append(foreign, "Authorization", bearer, "Cookie", cookie)...).want(t, http.StatusForbidden)
		}
		if page := path == "/" || strings.HasPrefix(path, "/static/"); page {
			ask(t, method, target, "Cookie", cookie).want(t, http.StatusOK)
		} else {
			ask(t, method, target+"&token="+token, "Cookie", cookie).want(t, http.StatusUnauthorized)
		}
		ask(t, method, target, "Authorization", bearer, "Host", "localhost:9", "Origin", "http://localhost:9").want(t, http.StatusOK)
	}
	ask(t, "POST", origin+"/v1/put").want(t, http.StatusUnauthorized)
	for _, route := range []string{"GET /v1/invite", "POST /v1/set", "POST /v1/leave", "POST /v1/get", "POST /v1/ui", "GET /debug/pprof/"} {
		method, path, _ := strings.Cut(route, " ")
		ask(t, method, origin+path, "Authorization", bearer).want(t, http.StatusNotFound)
	}
	for _, path := range []string{"/metrics", "/healthz", "/readyz"} {
		ask(t, "GET", origin+path, "Host", "site.invalid", "Origin", "http://site.invalid").want(t, http.StatusOK)
	}
}

func TestTheTokenLastsUntilItIsReset(t *testing.T) {
	t.Parallel()
	p := start(t)
	_, old := p.dashboard(false)
	if info, err := os.Stat(filepath.Join(p.cfg.Data, "dashboard.token")); err != nil || info.Mode().Perm()&0o077 != 0 {
		t.Errorf("the token's file is %v, %v", info, err)
	}
	p.stop()
	p.run()
	origin := "http://" + p.status().HTTP
	cookie := ask(t, "GET", origin+"/?token="+old).want(t, http.StatusOK).header.Get("Set-Cookie")
	_, token := p.dashboard(true)
	ask(t, "GET", origin+"/?token="+old).want(t, http.StatusUnauthorized)
	ask(t, "GET", origin, "Cookie", cookie).want(t, http.StatusUnauthorized)
	ask(t, "GET", origin+"/?token="+token).want(t, http.StatusOK)

	if _, err := start(t, "http", "off").Dashboard(t.Context(), false); code(err) != control.Invalid {
		t.Errorf("without --http: %v", err)
	}
}

func TestADownloadIsNeverAPageAndItsLinkWorksOnce(t *testing.T) {
	t.Parallel()
	p, page := start(t), []byte("<html><script>alert(1)</script>")
	put, err := p.PutReader(t.Context(), bytes.NewReader(page), control.PutOptions{})
	testkit.Check(t, err)
	origin, token := p.dashboard(false)
	offer := func(ref string) reply {
		return ask(t, "POST", origin+"/ui/download?"+url.Values{"ref": {ref}, "name": {"a/\"é\r\nX: y.html"}}.Encode(), "Authorization", "Bearer "+token)
	}
	offer(put.CID+"/inside").want(t, http.StatusNotFound, "not a folder")
	var ticket struct{ URL string }
	testkit.Check(t, json.Unmarshal(offer(put.CID).want(t, http.StatusOK).body, &ticket))
	got := ask(t, "GET", origin+ticket.URL).want(t, http.StatusOK, string(page))
	for header, want := range map[string]string{
		"Content-Type": "application/octet-stream", "Content-Disposition": "attachment; filename*=utf-8''%22%C3%A9%0D%0AX%3A%20y.html",
		"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox",
	} {
		if !strings.Contains(got.header.Get(header), want) {
			t.Errorf("%s is %q, want %q", header, got.header.Get(header), want)
		}
	}
	ask(t, "GET", origin+ticket.URL).want(t, http.StatusUnauthorized)
}
