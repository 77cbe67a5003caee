package catalog

import (
	"cmp"
	"strings"

	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// maxScanned bounds the rows that one read passes over, tombstones included.
const maxScanned = 16 * wire.MaxEntries

// Query asks for the first live entries of a span.
type Query struct {
	Span ring.Span
	// Limit is the most entries wanted in the page; 0 means as many as fit.
	Limit int
	// With Fold, keys that have a slash past their first Depth bytes lie in a
	// folder, and only the first entry of each folder is returned.
	Fold  bool
	Depth int
}

// Page is the start of a span. It may have no entries and still not be the last.
type Page struct {
	Entries []*wire.Entry
	// Rest is what remains to be read; it is empty after the last page.
	Rest ring.Span
	// Whole is false if entries before Rest may be missing.
	Whole bool
}

// Read fetches a page from the owner of the span's first key, and checks its
// entries. It waits while boundaries move. If nobody answers in the end, the page
// is the last, and not whole. done may be called at once.
func (c *Catalog) Read(q Query, done func(Page)) {
	q.Span.To = min(q.Span.To, ring.End)
	if q.Span.Empty() {
		done(Page{Whole: true})
		return
	}
	c.read(q, q.message(), c.newAttempt(), done)
}

func (q Query) message() *wire.List {
	list := &wire.List{Span: toWire(q.Span), Limit: uint32(min(max(q.Limit, 0), wire.MaxEntries))}
	if q.Fold {
		list.Fold = new(uint32(q.Depth))
	}
	return list
}

func (c *Catalog) read(q Query, list *wire.List, a *attempt, done func(Page)) {
	retry := func(r *wire.Result) {
		c.hint = ring.Owner{}
		if !a.again(r, func() { c.read(q, list, a, done) }) {
			done(Page{})
		}
	}
	ask := func(owner ring.Owner, found bool) {
		if !found {
			retry(nil)
			return
		}
		c.call(owner.ID, c.shortWaits, &wire.Catalog{Body: &wire.Catalog_List{List: list}}, func(r *wire.Result) {
			if next := string(r.GetNext()); !succeeded(r) || next <= q.Span.From {
				retry(r)
				return
			}
			c.hint = owner
			done(c.page(q, r, owner.ID != c.env.Self))
		})
	}
	hinted := ring.Span{From: c.hint.Position, To: c.hint.Until(c.hint.Position)}
	if c.hint.ID != "" && hinted.Has(q.Span.From) {
		ask(c.hint, true)
	} else {
		c.findOwner(q.Span.From, a.first(), ask)
	}
}

// page drops the entries that are forged, removed, void, or out of place.
func (c *Catalog) page(q Query, r *wire.Result, distrust bool) Page {
	p := Page{Rest: ring.Span{From: string(r.GetNext()), To: q.Span.To}, Whole: r.GetWhole()}
	open := ring.Span{From: q.Span.From, To: min(p.Rest.From, q.Span.To)}
	for _, e := range r.GetEntries() {
		key := Key(e)
		inPlace := open.Has(key) && !e.GetRecord().GetRemoved()
		good := inPlace && (!distrust || c.cfg.Admit(e))
		switch {
		case !good:
			c.refused++
			p.Whole = false
		case c.cfg.Inventories.Void(e): // the owner has yet to hear of that, or is of release 1
		default:
			p.Entries = append(p.Entries, e)
			open.From = key + "\x00"
		}
	}
	return p
}

// ReadHere is [Catalog.Read] from this peer's own table. It returns false if
// this peer does not own the span's first key, or still waits for its entries.
func (c *Catalog) ReadHere(q Query) (Page, bool) {
	if q.Span.Empty() {
		return Page{Whole: true}, true
	}
	r := c.serveList(q.message())
	return c.page(q, r, false), succeeded(r)
}

// Count returns how many live entries this peer has in a span, without reading them.
func (c *Catalog) Count(span ring.Span) int { return c.records.summarise(span).live }

func (c *Catalog) serveList(list *wire.List) *wire.Result {
	span := fromWire(list.GetSpan())
	rest, whole, status := c.servable(span)
	r := result(status)
	if !succeeded(r) {
		return r
	}
	if list.GetAcceptLoss() && !whole {
		c.acceptLoss()
		return result(wire.Status_STATUS_BUSY)
	}
	if list.GetProbe() {
		r.Next, r.Whole = []byte(rest.To), whole
		return r
	}
	limit, size, scanned := cmp.Or(int(list.GetLimit()), wire.MaxEntries), 0, 0
	full := func() bool { return len(r.GetEntries()) == limit || size > pageBytes || scanned >= maxScanned }
	for !rest.Empty() && !full() {
		next := rest.To
		c.records.scan(rest, func(key string, value []byte) bool {
			if full() {
				next = key
				return false
			}
			scanned++
			if !readHead(value).live {
				return true
			}
			e := c.records.decode(value)
			if e == nil || c.cfg.Inventories.Void(e) {
				return true
			}
			r.Entries = append(r.Entries, e)
			size += len(value)
			if folder := folderOf(e, int(list.GetFold())); list.Fold != nil && folder != "" {
				next = ring.Prefixed(folder).To
				return false
			}
			return true
		})
		rest.From = next
	}
	if c.records.err != nil && !c.unreadable() {
		return result(wire.Status_STATUS_BUSY) // the next step may repair it
	}
	r.Next = []byte(min(rest.From, span.To))
	r.Whole = whole && c.records.err == nil
	return r
}

// folderOf returns an entry's key up to and including the first slash of its
// name that lies past depth bytes, or nothing if there is none.
func folderOf(e *wire.Entry, depth int) string {
	path := string(e.GetPrefix()) + e.GetRecord().GetName()
	depth = min(max(depth, len(e.GetPrefix())), len(path))
	if i := strings.IndexByte(path[depth:], '/'); i >= 0 {
		return path[:depth+i+1]
	}
	return ""
}
