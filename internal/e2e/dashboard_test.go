//go:build linux

package e2e

import (
	"archive/zip"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
)

// markup would show in the page's structure if it were ever taken for more than text.
const markup = `<img src=x onerror="alert(1)">&amp;'`

func (b *browser) open(p *cluster.Peer) (link string) {
	b.t.Helper()
	link = strings.TrimSpace(ctl(b.t, p, "ui").want(0).stdout)
	b.do(chromedp.Navigate(link))
	return link
}

func TestDashboardFromAnEmptyPeerToSharedFiles(t *testing.T) {
	b, c := newBrowser(t), newCluster(t)
	first := add(t, c, "--capacity", "32MiB")
	b.do(chromedp.Navigate("http://" + status(t, first).HTTP))
	b.sees("body", "locked", "peerctl ui")
	b.shoot("locked")

	b.open(first)
	b.sees("#overview", "No neighbours yet", "0 B of 32 MiB", "Nothing is on its way")
	b.await("location.search === ''", "true")
	b.shoot("empty")
	b.do(chromedp.Reload())
	b.click("Names")
	b.sees("#listing", "Nothing is shared yet")
	b.shoot("no-names")

	file := testkit.File(t, 1, 9<<20+1) // three frames
	folder := testkit.Folder(t, map[string]string{markup: "text", "sub/é.txt": "deep", "sub/empty": "", "void/": ""})
	b.drop(file, folder, testkit.File(t, 2, 48<<20))
	b.sees("#tray", "No space")
	b.sees("#listing", "file1", "9.0 MiB", "folder", "pinned")
	b.shoot("uploaded")
	b.click("Dismiss file2")
	for name, path := range map[string]string{"file1": file, "folder": folder} {
		if get(t, first, name, path)["cid"] != put(t, first, path, "--copies", "3") {
			t.Errorf("%s has another CID from the browser than from peerctl", name)
		}
	}
	b.click("Overview")
	b.sees("#copies", "2 files short of copies", "file1")
	for range 2 {
		add(t, c, "--join", invite(t, first))
	}
	b.sees("#overview", "No file short of copies", "2 neighbours")

	b.click("Names")
	b.click("Download file1")
	testkit.Check(t, cluster.Same(file, b.downloaded("file1")))
	b.click("Details of folder")
	b.sees("dialog", "pinned", "this peer", "copy")
	b.shoot("details")
	b.click("Download as ZIP")
	archive, err := zip.OpenReader(b.downloaded("folder.zip"))
	testkit.Check(t, err)
	defer archive.Close()
	unpacked := t.TempDir()
	testkit.Check(t, os.CopyFS(unpacked, archive))
	testkit.Check(t, cluster.Same(folder, filepath.Join(unpacked, "folder")))
	b.click("Close")
	b.await("document.activeElement.ariaLabel", "Details of folder")

	b.click("folder")
	b.sees("#listing", markup, "sub")
	b.click("Details of " + markup)
	b.sees("dialog", "pinned", "this peer") // those of the folder
	b.click("Close")
	b.do(chromedp.SetUploadFiles(chromedp.CSS("#pick-files"), []string{testkit.File(t, 3, 10)}))
	b.click("Details of file3")
	b.sees("dialog", "folder/file3", "this peer")
	b.click("Remove")
	b.click("Keep it")
	ctl(t, first, "where", "folder/file3").want(0)
	b.click("Remove")
	b.click("Remove everywhere")
	b.await("!document.querySelector('#listing').innerText.includes('file3')", "true")
	ctl(t, first, "get", "folder/file3", "-o", "-").want(3)

	b.click("Names")
	picked := testkit.Folder(t, map[string]string{"a/b/c": "picked", "d": ""})
	b.do(chromedp.SetUploadFiles(chromedp.CSS("#pick-folder"), []string{filepath.Join(picked, "a")}))
	b.await("[...document.querySelectorAll('#listing .name')].map((e) => e.innerText)", "a,file1,folder")
	get(t, first, "a", filepath.Join(picked, "a"))

	testkit.Check(t, first.Stop())
	b.sees("#trouble", "does not answer")
	b.click("On this peer")
	b.sees("#listing", "could not be read", "Try again")
	b.shoot("stopped")
	b.wantNoFaults()
}

func TestDashboardShowsWalksAndWorksByKeyboard(t *testing.T) {
	b, c := newBrowser(t), newCluster(t)
	flags := []string{"--degree", "0", "--policy", "path", "--capacity", "8MiB", "--gateway", "127.0.0.1:0"}
	word := invite(t, add(t, c, flags...))
	for i := range 2 {
		awaitNeighbours(t, add(t, c, append([]string{"--join", word, "--neighbour", status(t, c.Peers[i]).Addrs[0]}, flags...)...), 1)
	}
	far, middle, near := c.Peers[0], c.Peers[1], c.Peers[2]
	short := func(p *cluster.Peer) string { return status(t, p).ID[46:] }
	name, file := "reports/annual "+markup+strings.Repeat("long", 30), testkit.File(t, 1, 4<<20)
	cid := put(t, far, file, "--name", name, "--tag", "<b>audited")
	ctl(t, near, "set", "dht-fallback", "false").want(0)
	ctl(t, near, "set", "download-limit", "64KiB").want(0)

	b.open(near)
	b.sees("#graph", short(middle))
	fetched := begin(t, near.Ctl(t.Context(), "get", name, "-o", os.DevNull))
	b.sees("#transfers", "of 4.0 MiB")
	ctl(t, near, "set", "download-limit", "0").want(0)
	fetched().want(0)
	b.sees("#lookups", markup, short(middle), "kept a replica", short(far), "2 hops")
	b.await("document.querySelector('.peer:not(.self)').ariaLabel", short(middle)+": 50% full")
	b.sees("#space", "cache (1)", "4.0 MiB")
	b.sees("#ring", "Follows")

	b.do(chromedp.KeyEvent("/absent\r"))
	b.sees("#listing", "No name matches")
	b.do(chromedp.KeyEvent("\x1b"), chromedp.KeyEvent("annual audited\r"))
	b.press(name)
	b.sees("dialog", cid, "<b>audited", short(far), short(middle))
	b.press("Pin")
	b.sees("dialog", "Pinned", "Unpin")
	if got := kind(t, near, cid); got != "pinned" {
		t.Errorf("after a pin it is %q", got)
	}
	b.await("document.activeElement.innerText", "Unpin")
	b.do(chromedp.KeyEvent("\r"))
	b.sees("dialog", "stays as cache")
	b.await("document.querySelectorAll('img:not(.brand img), #details b, #listing b').length", "0")

	for _, s := range []struct {
		width        int64
		scheme, page string
	}{{1280, "light", "rgb(244, 245, 249)"}, {1280, "dark", "rgb(13, 16, 23)"}, {340, "light", "rgb(244, 245, 249)"}} {
		b.screen(s.width, s.scheme)
		b.await("getComputedStyle(document.body).backgroundColor", s.page)
		fits := func(view string) {
			b.await("[document.documentElement, document.querySelector('dialog')].every((e) => e.scrollWidth <= e.clientWidth)", "true")
			b.shoot(fmt.Sprint(view, "-", s.width, "-", s.scheme))
		}
		fits("details")
		b.do(chromedp.KeyEvent("\x1b"))
		b.click("Overview")
		b.sees("#graph", "this peer")
		fits("overview")
		b.press("Names")
		b.press("reports")
		b.sees("#listing", markup)
		fits("names")
		b.press("Details of " + filepath.Base(name))
		b.sees("dialog", "Download", short(far))
	}
	b.do(chromedp.KeyEvent("\x1b"), chromedp.KeyEvent("/"+cid+"/inside\r"))
	b.click("Download")
	b.sees("dialog", "is not a folder")

	link := b.open(middle)
	b.sees("#decisions", "kept")
	b.wantNoFaults()
	sharedPageGetsNothing(b, middle, link)

	b.open(middle)
	b.sees("#decisions", "kept")
	ctl(t, middle, "ui", "--reset").want(0)
	b.sees("#trouble", "peerctl ui")
}

// sharedPageGetsNothing runs a shared page through the gateway, on the same host
// as the dashboard, and even tells it the token.
func TestDashboardShowsTheSharesOfASplitFile(t *testing.T) {
	testkit.Heavy(t)
	b, c := newBrowser(t), pool(t, []int{0, 20, 20})
	putRandom(t, c.Peers[0], 1, 24*mib, "--copies", "1").want(0)
	b.open(c.Peers[1])
	b.sees("#space", "copies (1)")
	b.click("Names")
	b.press("file1")
	b.sees("dialog", " parts", "this peer", "Whole, with at least 1 copy of every part")
	b.shoot("parts")
	c.Peers[2].Kill()
	b.do(chromedp.KeyEvent("\x1b"))
	b.press("file1")
	b.sees("dialog", "Not whole: no peer that answers has")
	b.shoot("parts-missing")
}

func sharedPageGetsNothing(b *browser, p *cluster.Peer, link string) {
	dashboard, err := url.Parse(link)
	testkit.Check(b.t, err)
	page := fmt.Sprintf(`<body><script type="module">
		const tries = await Promise.allSettled([
			fetch('http://%[1]s/v1/status', {headers: {authorization: 'Bearer %[2]s'}}),
			fetch('http://%[1]s/', {credentials: 'include'}),
			import('http://%[1]s/static/format.js'),
		]);
		document.body.innerText = JSON.stringify([tries.map((t) => t.status), localStorage.length, document.cookie]);
	</script>`, dashboard.Host, dashboard.Query().Get("token"))
	put(b.t, p, testkit.Folder(b.t, map[string]string{"index.html": page}), "--name", "site")
	b.do(chromedp.Navigate("http://" + status(b.t, p).Gateway + "/names/site"))
	b.sees("body", `[["rejected","rejected","rejected"],0,""]`)
}
