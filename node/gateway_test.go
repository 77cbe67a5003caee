package node_test

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// reply is a whole HTTP response.
type reply struct {
	status int
	header http.Header
	body   []byte
}

// ask takes headers as key, value, key, value, and follows no redirect.
func ask(t *testing.T, method, url string, headers ...string) reply {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	testkit.Check(t, err)
	for pair := range slices.Chunk(headers, 2) {
		if req.Header.Set(pair[0], pair[1]); pair[0] == "Host" {
			req.Host = pair[1]
		}
	}
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	testkit.Check(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	testkit.Check(t, err)
	return reply{resp.StatusCode, resp.Header, body}
}

func (r reply) want(t *testing.T, status int, phrases ...string) reply {
	t.Helper()
	if r.status != status || slices.ContainsFunc(phrases, func(s string) bool { return !bytes.Contains(r.body, []byte(s)) }) {
		t.Fatalf("status %d, want %d and %q: %.300q", r.status, status, phrases, r.body)
	}
	return r
}

// gateways starts a line of peers that keep whatever passes through them, and
// returns the address of the last one's gateway.
func gateways(t *testing.T, n int) (peers []*peer, base string) {
	peers = line(t, n, "gateway", "127.0.0.1:0", "policy", "path")
	return peers, "http://" + peers[n-1].status().Gateway
}

func TestTheGatewayMovesOnlyTheBlocksOfARange(t *testing.T) {
	t.Parallel()
	const size, mib = 24<<20 + 100, 1 << 20
	peers, base := gateways(t, 3)
	f := peers[0].put(1, size)
	url, etag := base+"/ipfs/"+f.cid, `"`+f.cid+`"`
	for _, c := range []struct {
		method, span     string
		from, to, blocks int
	}{
		{"GET", fmt.Sprintf("bytes=%d-", size-50), size - 50, size, 0}, // the last block is tiny
		{"GET", "bytes=-200", size - 200, size, 1},
		{"GET", fmt.Sprintf("bytes=%d-%d", 5*mib-1, 5*mib), 5*mib - 1, 5*mib + 1, 2},
		{"GET", fmt.Sprintf("bytes=%d-%d", 8*mib, 14*mib-1), 8 * mib, 14 * mib, 6},
		{"GET", "bytes=0-9999", 0, 10000, 1},
		{"GET", fmt.Sprintf("bytes=%d-,10-19", 2*size), 10, 20, 1},
		{"HEAD", "bytes=0-", 0, 0, 1}, // to guess the type
	} {
		before := peers[2].metric(received)
		got := ask(t, c.method, url, "Range", c.span, "If-Range", etag).want(t, http.StatusPartialContent)
		if moved := int(peers[2].metric(received)-before) / mib; !bytes.Equal(got.body, f.data[c.from:c.to]) || moved != c.blocks {
			t.Errorf("%s %s: %d bytes came from %d blocks, want the range from %d", c.method, c.span, len(got.body), moved, c.blocks)
		}
	}
	before := peers[2].metric(received)
	packed := ask(t, "GET", fmt.Sprintf("%s?format=car&dag-scope=entity&entity-bytes=%d:%d", url, 7*mib, 7*mib+9)).want(t, http.StatusOK).body
	if moved := int(peers[2].metric(received)-before) / mib; moved != 1 || !bytes.HasSuffix(packed, f.data[7*mib:8*mib]) {
		t.Errorf("a CAR of ten bytes has %d, and moved %d blocks", len(packed), moved)
	}
	ask(t, "GET", url, "Range", fmt.Sprintf("bytes=%d-", size)).want(t, http.StatusRequestedRangeNotSatisfiable)
	ask(t, "GET", url, "If-None-Match", etag).want(t, http.StatusNotModified)
	if got := ask(t, "GET", url, "Range", "bytes=100-199", "If-Range", `"stale"`).want(t, http.StatusOK); !bytes.Equal(got.body, f.data) {
		t.Error("a stale If-Range did not bring the whole file")
	}
	if held := holders(t, peers, f); !slices.Equal(held, []int{0}) {
		t.Errorf("ranges left replicas on %v", held)
	}
}

func TestAWholeFileThroughTheGatewaySpreadsLikeAnyGet(t *testing.T) {
	t.Parallel()
	peers, base := gateways(t, 3)
	for seed, size := range []int{0, 1000, 1 << 20, 3 << 20} {
		f := peers[0].put(uint64(seed), size)
		url := base + "/ipfs/" + f.cid
		ask(t, "GET", url, "Cache-Control", "only-if-cached").want(t, http.StatusPreconditionFailed)
		for _, cache := range []string{"no-cache", "only-if-cached"} {
			got := ask(t, "GET", url, "Cache-Control", cache).want(t, http.StatusOK)
			if !bytes.Equal(got.body, f.data) || got.header.Get("Etag") != `"`+f.cid+`"` || peers[2].kind(f) != "cache" {
				t.Errorf("%d bytes: got %d, held as %q, with %v", size, len(got.body), peers[2].kind(f), got.header)
			}
		}
		if held := holders(t, peers, f); !slices.Equal(held, []int{0, 1, 2}) {
			t.Errorf("%d bytes: held by %v", size, held)
		}
	}
}

func TestTheGatewayServesRemoteFoldersInEveryFormat(t *testing.T) {
	t.Parallel()
	peers, base := gateways(t, 2)
	big := string(testkit.Bytes(1, 2<<20+1))
	dir := testkit.Folder(t, map[string]string{"<b>é.txt": "text", "site/index.html": "<p>home", "sub/big": big})
	put, err := peers[0].Put(t.Context(), dir, control.PutOptions{Copies: 1})
	testkit.Check(t, err)
	url := base + "/ipfs/" + put.CID

	ask(t, "GET", url).want(t, http.StatusMovedPermanently)
	ask(t, "GET", url+"/").want(t, http.StatusOK, "&lt;b&gt;é.txt", "/sub")
	ask(t, "GET", url+"/site/").want(t, http.StatusOK, "<p>home")
	ask(t, "GET", url+"/absent").want(t, http.StatusNotFound, "absent")
	ask(t, "PUT", url).want(t, http.StatusMethodNotAllowed)
	text := ask(t, "GET", url+"/%3Cb%3E%C3%A9.txt").want(t, http.StatusOK, "text")
	if !strings.HasPrefix(text.header.Get("Content-Type"), "text/plain") || text.header.Get("Access-Control-Allow-Origin") != "" {
		t.Errorf("a text file has the headers %v", text.header)
	}
	// Nobody holds this as a file of its own, but the gateway has seen the link.
	ask(t, "GET", base+"/ipfs/"+strings.Trim(text.header.Get("Etag"), `"`)+"?format=raw").want(t, http.StatusOK, "text")

	archive := tar.NewReader(bytes.NewReader(ask(t, "GET", url+"/sub/big?format=tar").want(t, http.StatusOK).body))
	_, err = archive.Next()
	testkit.Check(t, err)
	if got, err := io.ReadAll(archive); err != nil || string(got) != big {
		t.Errorf("the tar has %d bytes: %v", len(got), err)
	}
	packed := ask(t, "GET", url, "Accept", "application/vnd.ipld.car").want(t, http.StatusOK).body
	if kind := peers[1].kind(file{cid: put.CID}); kind != "" {
		t.Errorf("reading parts left the folder as %s", kind)
	}
	if !bytes.Equal(packed, peers[0].export(put.CID)) {
		t.Error("the gateway's CAR differs from an export")
	}
}

func TestTheGatewayExplainsWhatItCannotServe(t *testing.T) {
	t.Parallel()
	_, base := gateways(t, 2)
	const absent = "/ipfs/bafybeidjogjfwuhbzwopgd4bn3skcf5m6oz72xshywcndzxgqb623nfclu"
	for path, c := range map[string]struct {
		status int
		cause  string
	}{
		absent:                     {http.StatusNotFound, "no peer that can be reached has"},
		absent + "/a/b?format=car": {http.StatusNotFound, "no peer that can be reached has"},
		"/ipfs/nonsense":           {http.StatusBadRequest, "invalid"},
		"/ipns/name.invalid":       {http.StatusNotFound, "/ipfs/CID"},
		"/v1/invite":               {http.StatusNotFound, "/ipfs/CID"},
		"/ipfs/bafyreigbtj4x7ip5legnfznufuopl4sg4knzc2cof6duas4b3q2fy6swua": {http.StatusNotImplemented, "codec 0x71"},
	} {
		t.Run("", func(t *testing.T) {
			t.Parallel()
			if got := ask(t, "GET", base+path).want(t, c.status, c.cause); strings.Contains(got.header.Get("Cache-Control"), "immutable") {
				t.Errorf("%s: the failure may be cached", path)
			}
		})
	}
}

func TestTheGatewayServesWhatANameMeansNow(t *testing.T) {
	t.Parallel()
	peers, base := gateways(t, 2)
	publish := func(p *peer, name, content string) {
		_, err := p.PutReader(t.Context(), strings.NewReader(content), control.PutOptions{Name: name, Copies: 1})
		testkit.Check(t, err)
	}
	const name, link = "web/<i>50% #1?.css", "web/%3Ci%3E50%25%20%231%3F.css"
	publish(peers[0], name, "first")
	_, err := peers[0].Put(t.Context(), testkit.Folder(t, map[string]string{"sub/a.txt": "0123456789"}), control.PutOptions{Name: "web/docs", Copies: 1})
	testkit.Check(t, err)
	base += "/names/"

	ask(t, "GET", base).want(t, http.StatusOK, `href="./web/"`)
	ask(t, "GET", base+"web").want(t, http.StatusFound)
	ask(t, "GET", base+"web/").want(t, http.StatusOK, "&lt;i&gt;50% #1?.css", link[len("web"):], `href="./docs/"`)
	if got := ask(t, "GET", base+"web/docs/sub").want(t, http.StatusMovedPermanently); got.header.Get("Location") != "/names/web/docs/sub/" {
		t.Errorf("a folder leads to %q", got.header.Get("Location"))
	}
	ask(t, "GET", base+"web/docs/sub/").want(t, http.StatusOK, `"/names/web/docs/sub/a.txt"`)
	ask(t, "GET", base+"web/docs/sub/a.txt", "Range", "bytes=7-").want(t, http.StatusPartialContent, "789")
	ask(t, "GET", base+"web/absent").want(t, http.StatusNotFound, "nothing has the name")
	ask(t, "GET", base+link, "Host", "site.invalid").want(t, http.StatusForbidden)

	first := ask(t, "GET", base+link).want(t, http.StatusOK, "first").header
	if first.Get("Cache-Control") != "no-cache" || !strings.HasPrefix(first.Get("Content-Type"), "text/css") {
		t.Errorf("a name has the headers %v", first)
	}
	ask(t, "GET", base+link, "If-None-Match", first.Get("Etag")).want(t, http.StatusNotModified)
	publish(peers[0], name, "second")
	ask(t, "GET", base+link, "If-None-Match", first.Get("Etag")).want(t, http.StatusOK, "second")
	publish(peers[1], name, "another's")
	ask(t, "GET", base+link).want(t, http.StatusConflict, "choose one by its CID")
}
