package dashboard

import (
	"archive/zip"
	"cmp"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"maps"
	"mime"
	"net/http"
	"path"
	"strconv"
	"sync"
	"time"

	"peerd/internal/fileref"
	"peerd/internal/tree"
	"peerd/node/internal/content"
	"peerd/node/internal/server"
	"peerd/store/dag"
)

// ticketLife is how long a browser has to begin a download.
const ticketLife = time.Minute

// ticket allows one download. A browser saves a large file only from a plain
// link, which can carry no header, and which it records: so not with the token.
type ticket struct {
	ref     fileref.Ref
	name    string
	expires time.Time
}

type tickets struct {
	mu   sync.Mutex
	open map[string]ticket
}

func (t *tickets) issue(ref fileref.Ref, name string) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[string]ticket{}
	}
	maps.DeleteFunc(t.open, func(_ string, old ticket) bool { return time.Now().After(old.expires) })
	id := rand.Text()
	t.open[id] = ticket{ref: ref, name: name, expires: time.Now().Add(ticketLife)}
	return id
}

func (t *tickets) redeem(id string) (ticket, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found := t.open[id]
	delete(t.open, id)
	return found, time.Now().Before(found.expires)
}

var errFound = errors.New("it can be had")

// offerDownload finds the file first, so that the page can say why if it fails.
func (d *Dashboard) offerDownload(w http.ResponseWriter, r *http.Request) {
	ref, err := fileref.Parse(r.URL.Query().Get("ref"))
	if err == nil {
		_, err = d.cfg.Peer.Get(r.Context(), content.Request{Ref: ref, Started: func(dag.Info) error { return errFound }})
	}
	if !errors.Is(err, errFound) {
		server.Fail(w, err)
		return
	}
	name := path.Base(cmp.Or(r.URL.Query().Get("name"), ref.Name()))
	if tree.CheckName(name) != nil {
		name = ref.Name()
	}
	server.Reply(w, http.StatusOK, map[string]string{"url": "/download/" + d.tickets.issue(ref, name)})
}

func (d *Dashboard) download(w http.ResponseWriter, r *http.Request) {
	t, valid := d.tickets.redeem(r.PathValue("ticket"))
	if !valid {
		refuse(w, http.StatusUnauthorized, "this link has been used, or is too old; download again from the dashboard")
		return
	}
	out := &attachment{w: w, name: t.name}
	_, err := d.cfg.Peer.Get(r.Context(), content.Request{Ref: t.ref, Sink: out, Started: func(info dag.Info) error {
		out.size = info.Size
		return nil
	}})
	if err == nil && out.archive != nil {
		err = out.archive.Close()
	}
	if err != nil && out.begun {
		panic(http.ErrAbortHandler) // or a cut archive would pass for a whole one
	} else if err != nil {
		server.Fail(w, err)
	}
}

// attachment is a [tree.Sink] that sends a file as it is, and anything else as a
// ZIP archive. Its type is never one that a browser would show.
type attachment struct {
	w    http.ResponseWriter
	name string
	size int64

	begun   bool
	archive *zip.Writer
	folder  string // the one being filled
}

func (a *attachment) begin(name string) {
	a.begun = true
	a.w.Header().Set("Content-Type", "application/octet-stream")
	a.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
}

// entry begins one in the archive. Nothing is compressed, which would be the slowest stage.
func (a *attachment) entry(name string, meta tree.Meta, mode fs.FileMode) (io.Writer, error) {
	if a.archive == nil {
		a.begin(a.name + ".zip")
		a.archive, name = zip.NewWriter(a.w), a.name
	}
	header := &zip.FileHeader{Name: path.Join(a.folder, name), Modified: cmp.Or(meta.Time, time.Now())}
	if meta.HasMode {
		mode = mode.Type() | meta.Mode.Perm()
	}
	header.SetMode(mode)
	if mode.IsDir() {
		a.folder, header.Name = header.Name, header.Name+"/"
	}
	return a.archive.CreateHeader(header)
}

func (a *attachment) File(name string, meta tree.Meta, content io.Reader) (err error) {
	var w io.Writer = a.w
	if a.archive == nil {
		a.begin(a.name)
		a.w.Header().Set("Content-Length", strconv.FormatInt(a.size, 10))
	} else {
		w, err = a.entry(name, meta, 0o644)
	}
	if err != nil {
		return err
	}
	_, err = io.Copy(w, content)
	return err
}

func (a *attachment) Symlink(name string, meta tree.Meta, target string) error {
	w, err := a.entry(name, meta, fs.ModeSymlink|0o777)
	if err == nil {
		_, err = io.WriteString(w, target)
	}
	return err
}

func (a *attachment) Enter(name string, meta tree.Meta) error {
	_, err := a.entry(name, meta, fs.ModeDir|0o755)
	return err
}

func (a *attachment) Leave() error {
	a.folder = path.Dir(a.folder)
	return nil
}
