package dashboard

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"peerd/internal/fileref"
	"peerd/node/control"
	"peerd/node/internal/content"
	"peerd/node/internal/server"
	"peerd/protocol/copies"
	"peerd/protocol/wire"
	"peerd/store"
)

// maxListed bounds the transfers, and the files short of copies, in an overview.
const maxListed = 50

// overview is what the page shows beside the control API's status and peers.
// static/types.js describes it for the scripts.
type overview struct {
	Load      float64              `json:"load"`
	Access    float64              `json:"access"`
	Space     map[store.Kind]share `json:"space"`
	Sent      float64              `json:"sent"`
	Received  float64              `json:"received"`
	Found     map[string]float64   `json:"found"`
	Hops      []bucket             `json:"hops"`
	MeanHops  float64              `json:"mean_hops"`
	Short     []shortfall          `json:"short"`
	Transfers []transfer           `json:"transfers"`
	Lookups   []lookup             `json:"lookups"`
	Decisions []decision           `json:"decisions"`
}

type share struct {
	Files int   `json:"files"`
	Bytes int64 `json:"bytes"`
}

// bucket counts the walks of more hops than the bucket before, and at most Most.
type bucket struct {
	Most  float64 `json:"most"`
	Walks uint64  `json:"walks"`
}

// named is a file, with the name that it was put as or asked for by here, if any.
type named struct {
	CID  string `json:"cid"`
	Name string `json:"name"`
}

type shortfall struct {
	named
	Copies int `json:"copies"`
	Wanted int `json:"wanted"`
}

type transfer struct {
	named
	Background bool  `json:"background"`
	Received   int64 `json:"received"`
	Total      int64 `json:"total"`
}

type lookup struct {
	named
	At     time.Time `json:"at"`
	Result string    `json:"result"`
	Path   []hop     `json:"path"`
}

type hop struct {
	ID       string `json:"id"`
	Decision string `json:"decision"`
}

type decision struct {
	named
	At       time.Time `json:"at"`
	Decision string    `json:"decision"`
}

func (d *Dashboard) overview(w http.ResponseWriter, _ *http.Request) {
	o := overview{Space: d.space(), Short: d.shortfalls()}
	o.Load, o.Access = d.cfg.Peer.Load()
	d.addCounts(&o)
	d.addActivity(&o)
	server.Reply(w, http.StatusOK, o)
}

// space divides the used bytes among the kinds. Files may share blocks, so what
// is kept is split by the sizes of the pinned files and the copies.
func (d *Dashboard) space() map[store.Kind]share {
	space, usage := map[store.Kind]share{}, d.cfg.Peer.Usage()
	for _, f := range d.cfg.Peer.Files() {
		kind, bytes := f.Kind, f.DAGSize
		if f.Parts > 0 && kind != store.Pinned {
			kind, bytes = store.Copy, f.PartBytes
		}
		space[kind] = share{Files: space[kind].Files + 1, Bytes: space[kind].Bytes + bytes}
	}
	pinned, copied, cache := space[store.Pinned], space[store.Copy], space[store.Cache]
	copied.Bytes = int64(float64(usage.Kept) * float64(copied.Bytes) / float64(max(pinned.Bytes+copied.Bytes, 1)))
	pinned.Bytes, cache.Bytes = usage.Kept-copied.Bytes, usage.Used-usage.Kept
	return map[store.Kind]share{store.Pinned: pinned, store.Copy: copied, store.Cache: cache}
}

func (d *Dashboard) name(root cid.Cid) named {
	file, _ := d.cfg.Peer.File(root) // one that is not here was not put here
	return named{CID: root.String(), Name: cmp.Or(file.Name, d.cfg.Activity.Name(root))}
}

// noteName remembers the name under which the page shows a file that it asks for by CID.
func (d *Dashboard) noteName(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		name := r.URL.Query().Get("name")
		ref, err := fileref.Parse(r.URL.Query().Get("ref"))
		isRoot := err == nil && len(ref.Path) == 0
		fits := name != "" && len(name) <= wire.MaxNameBytes
		if isRoot && fits {
			d.cfg.Activity.Called(ref.Root, name)
		}
		next(w, r)
	}
}

// shortfalls lists the files with the fewest copies first.
func (d *Dashboard) shortfalls() []shortfall {
	short := d.cfg.Peer.Shortfalls()
	slices.SortFunc(short, func(a, b copies.Shortfall) int {
		return cmp.Or(a.Copies-b.Copies, cmp.Compare(a.Root.KeyString(), b.Root.KeyString()))
	})
	list := []shortfall{}
	for _, s := range short[:min(len(short), maxListed)] {
		list = append(list, shortfall{d.name(s.Root), s.Copies, s.Wanted})
	}
	return list
}

func read(m prometheus.Metric) *dto.Metric {
	value := new(dto.Metric)
	_ = m.Write(value) // counters and histograms cannot fail
	return value
}

func (d *Dashboard) addCounts(o *overview) {
	m := d.cfg.Metrics
	count := func(vec *prometheus.CounterVec, label string) float64 {
		return read(vec.WithLabelValues(label)).GetCounter().GetValue()
	}
	o.Sent, o.Received, o.Found = count(m.TransferBytes, "sent"), count(m.TransferBytes, "received"), map[string]float64{}
	for _, result := range []string{"local", "walk", "dht", "miss"} {
		o.Found[result] = count(m.Lookups, result)
	}
	hops, below := read(m.WalkHops).GetHistogram(), uint64(0)
	o.MeanHops = hops.GetSampleSum() / float64(max(hops.GetSampleCount(), 1))
	for _, b := range hops.GetBucket() {
		o.Hops = append(o.Hops, bucket{Most: b.GetUpperBound(), Walks: b.GetCumulativeCount() - below})
		below = b.GetCumulativeCount()
	}
	o.Hops[len(o.Hops)-1].Walks += hops.GetSampleCount() - below
}

func (d *Dashboard) addActivity(o *overview) {
	transfers, lookups, decisions := d.cfg.Activity.Read()
	o.Transfers, o.Lookups, o.Decisions = []transfer{}, []lookup{}, []decision{}
	for _, t := range transfers[:min(len(transfers), maxListed)] {
		o.Transfers = append(o.Transfers, transfer{d.name(t.Root), t.Background, t.Received, t.Total})
	}
	for _, l := range lookups {
		path := []hop{}
		for _, h := range l.Path {
			path = append(path, hop{ID: h.Peer.String(), Decision: h.Decision})
		}
		o.Lookups = append(o.Lookups, lookup{d.name(l.Root), l.At, l.Result, path})
	}
	for _, made := range decisions {
		o.Decisions = append(o.Decisions, decision{d.name(made.Root), made.At, made.Decision})
	}
}

// heldFile is a file on this peer.
type heldFile struct {
	named
	Size      int64      `json:"size"`
	Kind      store.Kind `json:"kind"`
	Damaged   bool       `json:"damaged"`
	Published bool       `json:"published"`
	control.Share
}

// files lists the newest first, or only the one whose CID is given as ref.
func (d *Dashboard) files(w http.ResponseWriter, r *http.Request) {
	files := d.cfg.Peer.Files()
	if r.URL.Query().Has("ref") {
		only, _ := fileref.Parse(r.URL.Query().Get("ref")) // what is no CID matches no file
		files = slices.DeleteFunc(files, func(f content.HeldFile) bool { return f.Root != only.Root || len(only.Path) > 0 })
	}
	list, published := []heldFile{}, d.cfg.Peer.Published(files)
	for _, f := range slices.Backward(files) {
		list = append(list, heldFile{d.name(f.Root), f.Size, f.Kind, f.Damaged, published[f.Root], server.FileOf(f).Share})
	}
	server.Reply(w, http.StatusOK, list)
}
