package copies

import (
	"cmp"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

const (
	// candidatesWait is how long the network is searched for holders.
	candidatesWait = 4 * time.Second
	// maxLocated bounds the peers that are asked about one file.
	maxLocated = 1024
	// maxLocateCalls bounds those being asked at once.
	maxLocateCalls = 32
)

// kinds lists the ways to hold a file, the most durable first.
var kinds = []string{"pinned", "copy", "cache"}

// Holder is a peer that says it has all of a file.
type Holder struct {
	ID   peer.ID
	Kind string
}

// Locate asks every peer that may hold a file, and those that they name. It lists
// the pinned holders first, then the copies, then the caches. If it is cancelled,
// it lists those that it has found.
func (m *Machine) Locate(root cid.Cid, done func([]Holder)) (cancel func()) {
	op, cancel := m.newOperation()
	m.locate(op, root, everyHolder, done)
	return cancel
}

func everyHolder(*wire.CopyReply) bool { return true }

// KeptElsewhere tells done whether another peer has a file pinned or as a copy, and
// offers room. One that is leaving offers none, so two that leave at once never
// count on each other.
func (m *Machine) KeptElsewhere(root cid.Cid, done func(bool)) (cancel func()) {
	stays := func(reply *wire.CopyReply) bool { return reply.GetRoom().GetCapacity() > 0 }
	op, cancel := m.newOperation()
	m.locate(op, root, stays, func(holders []Holder) {
		done(slices.ContainsFunc(holders, func(h Holder) bool { return h.ID != m.self && h.Kind != "cache" }))
	})
	return cancel
}

// lookup is one search for the holders of a file.
type lookup struct {
	m      *Machine
	op     *operation
	root   cid.Cid
	counts func(*wire.CopyReply) bool // whether a holder that replies so is listed

	seen    map[peer.ID]bool
	unasked []peer.ID
	open    int
	holders []Holder
}

func (m *Machine) locate(op *operation, root cid.Cid, counts func(*wire.CopyReply) bool, done func([]Holder)) {
	l := &lookup{m: m, op: op, root: root, counts: counts, seen: map[peer.ID]bool{m.self: true}}
	own := m.newReply()
	m.describeFor(own, nil, root, m.holdings[root])
	l.collect(m.self, own)

	searching := true
	found := func(id peer.ID) {
		if searching {
			m.resume(func() { l.visit(id) })
		}
	}
	stopSearch := m.cfg.Candidates(root, found, func() { m.resume(func() { searching = false }) })
	m.await(candidatesWait, func() bool { return !searching || op.cancelled }, func() {
		searching = false
		stopSearch()
		m.await(noTimeout, func() bool { return l.open == 0 || op.cancelled }, func() {
			done(slices.SortedFunc(slices.Values(l.holders), mostDurableFirst))
		})
	})
}

func mostDurableFirst(a, b Holder) int {
	return cmp.Or(slices.Index(kinds, a.Kind)-slices.Index(kinds, b.Kind), cmp.Compare(a.ID, b.ID))
}

func (l *lookup) visit(id peer.ID) {
	if l.seen[id] || len(l.seen) > maxLocated {
		return
	}
	l.seen[id] = true
	l.unasked = append(l.unasked, id)
	l.askNext()
}

func (l *lookup) askNext() {
	if len(l.unasked) == 0 || l.open >= maxLocateCalls || l.op.cancelled {
		return
	}
	id := l.unasked[0]
	l.unasked = l.unasked[1:]
	l.open++
	l.m.call(id, &wire.CopyRequest{Locate: l.root.Bytes()}, l.m.promptWaits(), func(reply *wire.CopyReply) {
		if reply == nil {
			l.m.suspect(id)
		}
		l.collect(id, reply)
		l.m.keepNames(reply.GetHoldings(), func() {
			l.open--
			l.askNext()
		})
	})
}

// collect takes in a peer's reply. No reply is no holder.
func (l *lookup) collect(id peer.ID, reply *wire.CopyReply) {
	if slices.Contains(kinds, reply.GetKind()) && l.counts(reply) {
		l.holders = append(l.holders, Holder{ID: id, Kind: reply.GetKind()})
	}
	for _, theirs := range reply.GetHoldings() {
		for _, holder := range theirs.GetHolders() {
			l.visit(peer.ID(holder))
		}
		l.visit(peer.ID(theirs.GetManifest().GetPublisher()))
	}
}
