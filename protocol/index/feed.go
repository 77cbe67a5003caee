package index

import (
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/wire"
)

const (
	// promiseSteps is how long a home's promise to tell of changes lasts. It
	// bounds how stale a replica can be, and how long a silent one holds up a put.
	promiseSteps = 4
	maxPromise   = 24 * time.Second // however long a step is
	maxFeeds     = 256
	maxFollowers = 1024 // of one feed
)

func (x *Index) promise() time.Duration { return min(promiseSteps*x.step, maxPromise) }

// feed is a home's side of one word's replicas.
type feed struct {
	version uint64        // counts changes, from a random start
	log     []*wire.Entry // the latest changes, as many as one message holds
	bytes   int           // of log
	asked   time.Time     // when a replica last followed it

	// A replica that may answer is in promised, with the end of its promise, or has
	// a notice. So a put that has waited for the notices has outdated them all.
	promised map[protocol.PeerID]time.Time
	notices  []*notice
}

// notice is a Changed that has been neither acknowledged nor outlived by the promise that it ends.
type notice struct{ waiters []func() }

func (x *Index) serveFollow(from protocol.PeerID, key wordKey, m *wire.Follow) *wire.Reply {
	refused := &wire.Reply{Refused: true}
	q := catalog.Query{Span: key.span(m.GetFrom())}
	if m.Since != nil {
		q.Limit = 1
	}
	page, served := x.cfg.Catalog.ReadHere(q)
	f := x.feeds[key]
	whole := served && page.Whole // a replica could not tell its readers that it is short
	noRoom := f == nil && len(x.feeds) == maxFeeds
	if !whole || noRoom {
		return refused
	}
	if f == nil {
		f = &feed{version: x.env.Rand.Uint64(), promised: map[protocol.PeerID]time.Time{}}
		x.feeds[key] = f
		x.wake()
	}
	f.asked = x.now()
	reply := &wire.Reply{Version: f.version}
	if m.Since == nil {
		reply.Entries = page.Entries
		if !page.Rest.Empty() {
			reply.Next = []byte(page.Rest.From)
		}
		return reply
	}
	missed := f.version - m.GetSince()
	_, known := f.promised[from]
	tooMany := !known && len(f.promised) == maxFollowers
	if missed > uint64(len(f.log)) || tooMany {
		return refused
	}
	f.promised[from] = x.now().Add(x.promise())
	reply.Entries = slices.Clone(f.log[len(f.log)-int(missed):])
	reply.Total = uint64(x.cfg.Catalog.Count(key.span(nil)))
	return reply
}

// Stored is the catalog's [catalog.Config.Stored].
func (x *Index) Stored(entries []*wire.Entry) {
	for _, e := range entries {
		key := keyOfEntry(e)
		f := x.feeds[key]
		if f == nil {
			continue
		}
		f.version++
		f.log = append(f.log, e)
		f.bytes += proto.Size(e)
		for len(f.log) > wire.MaxEntries || f.bytes > answerBytes {
			f.bytes -= proto.Size(f.log[0])
			f.log = f.log[1:]
		}
		x.endPromises(key, f)
	}
}

// ringChanged ends the promises for the words that have a new home, whose puts this peer may not see.
func (x *Index) ringChanged() {
	for _, key := range inOrder(x.feeds) {
		if !x.ring.Owns(string(key)) {
			x.endPromises(key, x.feeds[key])
		}
	}
}

func (x *Index) endPromises(key wordKey, f *feed) {
	for _, follower := range inOrder(f.promised) {
		x.tellChanged(follower, key, f)
	}
}

// tellChanged ends a promise: it repeats the news until the follower has it, or the promise has run out.
func (x *Index) tellChanged(follower protocol.PeerID, key wordKey, f *feed) {
	left := min(f.promised[follower].Sub(x.now()), x.promise())
	delete(f.promised, follower)
	if left <= 0 {
		return
	}
	n := new(notice)
	f.notices = append(f.notices, n)
	waits := slices.Repeat([]time.Duration{x.beat}, int((left+x.beat-1)/x.beat))
	x.call(follower, key, waits, &wire.Index{Body: &wire.Index_Changed{Changed: &wire.Changed{}}}, func(*wire.Reply) {
		f.notices = slices.DeleteFunc(f.notices, func(other *notice) bool { return other == n })
		for _, waiter := range n.waiters {
			waiter()
		}
	})
}

// Settle is the catalog's [catalog.Config.Settle]. It calls done once no replica
// answers for the entries' words from before they were stored.
func (x *Index) Settle(entries []*wire.Entry, done func()) {
	open := 1
	closeOne := func() {
		open--
		if open == 0 {
			done()
		}
	}
	var last *feed
	for _, e := range entries {
		if f := x.feeds[keyOfEntry(e)]; f != nil && f != last {
			for _, n := range f.notices {
				open++
				n.waiters = append(n.waiters, closeOne)
			}
			last = f
		}
	}
	closeOne()
}

func (x *Index) expireFeeds() {
	now := x.now()
	for key, f := range x.feeds {
		for follower, until := range f.promised {
			if now.After(until) {
				delete(f.promised, follower)
			}
		}
		if len(f.notices) == 0 && now.Sub(f.asked) > x.promise() {
			delete(x.feeds, key)
		}
	}
}
