package index

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	// Replicas lie in memory. One of a long list has only its start, which is the best of it.
	maxReplicas     = 128
	maxReplicaBytes = 1 << 20
	maxReplicaTotal = 8 << 20 // bytes
	// A lease lasts leaseIntervals, and is renewed unless the replica was asked
	// less than idleShare of the hot rate in each of the last idleIntervals.
	leaseIntervals = 6
	idleIntervals  = 3
	idleShare      = 0.05
)

// replica is a peer's copy of one word's list.
type replica struct {
	list
	home    protocol.PeerID // empty until the list is loaded
	version uint64          // of the home's feed; the list has every change up to it
	// promised is until when it answers. It is never later than the home's record of it.
	promised time.Time

	// An exchange with the home is under way, or else the timer of the latest round will start one.
	exchanging bool
	round      int
	// invalidated is set if news of a change has come since the exchange began. Its
	// reply may be older than that change, so the promise in it does not count.
	invalidated bool
	pause       time.Duration // after the latest of the failures in a row

	lease int // intervals until it is dropped or renewed
	idle  int // intervals in a row in which it was hardly asked
}

// list holds all of a word's live entries that lie before end.
type list struct {
	rows         []row
	end          string
	bytes, total int
}

type row struct {
	key   string
	entry *wire.Entry
	bytes int
}

func (l *list) find(key string) (int, bool) {
	return slices.BinarySearchFunc(l.rows, key, func(r row, key string) int { return strings.Compare(r.key, key) })
}

// apply takes in entries and tombstones, and cuts the list short where it outgrows room bytes.
func (l *list) apply(entries []*wire.Entry, room int) {
	for _, e := range entries {
		key := catalog.Key(e)
		i, found := l.find(key)
		if found {
			l.bytes -= l.rows[i].bytes
			l.rows = slices.Delete(l.rows, i, i+1)
		}
		if key < l.end && !e.GetRecord().GetRemoved() {
			l.rows = slices.Insert(l.rows, i, row{key, e, proto.Size(e)})
			l.bytes += l.rows[i].bytes
		}
	}
	for last := len(l.rows) - 1; last >= 0 && l.bytes > room; last-- {
		l.end = l.rows[last].key
		l.bytes -= l.rows[last].bytes
		l.rows = slices.Delete(l.rows, last, last+1)
	}
}

// page is a [pager].
func (l *list) page(q catalog.Query) (catalog.Page, bool) {
	p := catalog.Page{Rest: ring.Span{From: l.end, To: q.Span.To}, Whole: true}
	first, _ := l.find(q.Span.From)
	size := 0
	for _, r := range l.rows[first:] {
		size += r.bytes
		if len(p.Entries) == cmp.Or(q.Limit, wire.MaxEntries) || size > answerBytes {
			p.Rest.From = r.key
			break
		}
		p.Entries = append(p.Entries, r.entry)
	}
	return p, q.Span.From < l.end
}

func (x *Index) takesReplicas() bool { return x.settings.Active || x.settings.Shedding }

func (x *Index) replicaBytes() (sum int) {
	for _, r := range x.replicas {
		sum += r.bytes
	}
	return sum
}

func (x *Index) roomFor(r *replica) int {
	return min(maxReplicaBytes, maxReplicaTotal-x.replicaBytes()+r.bytes)
}

// Hold makes this peer take a replica of a word, as if it had been asked to, or renews its lease.
func (x *Index) Hold(word string) { x.takeReplica(keyOf(word)) }

func (x *Index) takeReplica(key wordKey) {
	if r := x.replicas[key]; r != nil {
		r.lease = leaseIntervals
		return
	}
	r := &replica{lease: leaseIntervals}
	wanted := x.takesReplicas() && !x.ring.Owns(string(key))
	hasRoom := len(x.replicas) < maxReplicas && x.roomFor(r) >= answerBytes
	if wanted && hasRoom {
		x.replicas[key] = r
		x.stats.Taken++
		x.wake()
		x.exchange(key, r)
	}
}

// exchange brings a replica up to date: it loads the list if it has none, and then follows the changes.
func (x *Index) exchange(key wordKey, r *replica) {
	r.exchanging = true
	if r.home != "" {
		x.follow(key, r)
		return
	}
	x.ring.Locate(string(key), func(home ring.Owner, found bool) {
		if !found {
			x.failed(key, r)
			return
		}
		r.list = list{end: key.span(nil).To}
		x.load(key, r, home.ID, nil)
	})
}

// askHome calls done only with a reply that is of use, to a replica that has not been dropped.
func (x *Index) askHome(home protocol.PeerID, key wordKey, r *replica, m *wire.Follow, done func(*wire.Reply)) {
	x.call(home, key, []time.Duration{x.beat, x.beat, 2 * x.beat}, &wire.Index{Body: &wire.Index_Follow{Follow: m}}, func(reply *wire.Reply) {
		if reply == nil || reply.GetRefused() {
			x.failed(key, r)
		} else if x.replicas[key] == r {
			done(reply)
		}
	})
}

// load reads pages. They are of different versions, which following from that of the first makes good.
func (x *Index) load(key wordKey, r *replica, home protocol.PeerID, from []byte) {
	x.askHome(home, key, r, &wire.Follow{From: from}, func(reply *wire.Reply) {
		if from == nil {
			r.version = reply.GetVersion()
		}
		r.apply(reply.GetEntries(), x.roomFor(r))
		switch next := string(reply.GetNext()); {
		case next == "" || next >= r.end:
			r.home = home
			x.follow(key, r)
		case next <= string(from):
			x.failed(key, r)
		default:
			x.load(key, r, home, reply.GetNext())
		}
	})
}

// follow counts the promise from before it asks, so that it ends here no later than at the home.
func (x *Index) follow(key wordKey, r *replica) {
	asked := x.now()
	r.invalidated = false
	x.askHome(r.home, key, r, &wire.Follow{Since: new(r.version)}, func(reply *wire.Reply) {
		r.apply(reply.GetEntries(), x.roomFor(r))
		r.version, r.total = reply.GetVersion(), int(reply.GetTotal())
		r.pause = 0
		if r.invalidated { // the news of a later change has overtaken the reply
			x.follow(key, r)
			return
		}
		r.promised = asked.Add(x.promise())
		x.exchangeAfter(x.promise()/2, key, r)
	})
}

func (x *Index) failed(key wordKey, r *replica) {
	r.home, r.promised, r.list = "", time.Time{}, list{}
	r.pause = protocol.Backoff{First: 2 * x.beat, Max: 32 * x.beat}.Next(r.pause)
	x.exchangeAfter(r.pause, key, r)
}

func (x *Index) exchangeAfter(wait time.Duration, key wordKey, r *replica) {
	r.exchanging = false
	r.round++
	round := r.round
	x.env.Clock.After(wait, func() {
		current := x.replicas[key] == r && r.round == round
		if current && !r.exchanging {
			x.exchange(key, r)
		}
	})
}

func (x *Index) invalidate(key wordKey) {
	r := x.replicas[key]
	if r == nil {
		return
	}
	r.promised, r.invalidated = time.Time{}, true
	if !r.exchanging && r.home != "" {
		x.exchange(key, r)
	}
}

// idleRate is the rate below which a replica is not worth keeping.
func (x *Index) idleRate() float64 { return min(idleShare*x.settings.HotRate, x.settings.ChainRate) }

func (x *Index) expireReplicas() {
	for key, r := range x.replicas {
		r.idle++
		if f := x.flows[key]; f != nil && f.answered.rate+f.routed.rate >= x.idleRate() {
			r.idle = 0
		}
		r.lease--
		if r.lease == 0 && r.idle < idleIntervals {
			r.lease = leaseIntervals
		}
		if r.lease == 0 || x.ring.Owns(string(key)) {
			delete(x.replicas, key)
			x.stats.Expired++
		}
	}
}
