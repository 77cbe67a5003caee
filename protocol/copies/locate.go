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

// The ways to hold a file that a reply may tell of.
const (
	kindPinned = "pinned"
	kindCopy   = "copy"
	kindCache  = "cache"
)

// KindPart is the kind of a holder that has only some parts of a file.
const KindPart = "part"

// kinds lists the ways to hold a file, the most durable first.
var kinds = []string{kindPinned, kindCopy, KindPart, kindCache}

// Holder is a peer that says it has all of a file.
type Holder struct {
	ID   peer.ID
	Kind string
}

// Source is a peer that says it has a file, or parts of it.
type Source struct {
	Holder
	// Parts counts those of a split file that it keeps, and Bytes is their size.
	Parts int
	Bytes int64
}

// Location is where a file lies.
type Location struct {
	// Sources has the pinned ones first, then the copies, those with parts, and the caches.
	Sources []Source
	// Parts is 0 unless the file is split. Missing counts those that no holder keeps,
	// and Copies how many keep the part that has the fewest.
	Parts, Missing, Copies int
}

// Whole reports whether all of the file can be had from the holders together.
func (l Location) Whole() bool {
	allParts := l.Parts > 0 && l.Missing == 0
	return allParts || slices.ContainsFunc(l.Sources, func(s Source) bool { return s.Kind != KindPart })
}

// Locate lists the peers of a [Machine.Survey] that have all of the file.
func (m *Machine) Locate(root cid.Cid, done func([]Holder)) (cancel func()) {
	return m.Survey(root, nil, func(Source) {}, func(l Location) {
		var holders []Holder
		for _, s := range l.Sources {
			if s.Kind != KindPart {
				holders = append(holders, s.Holder)
			}
		}
		done(holders)
	})
}

// Survey asks every peer that may hold a file, the likely ones among them, and those
// that they name. It tells found of each holder at once. If it is cancelled, it
// reports those that it has found.
func (m *Machine) Survey(root cid.Cid, likely []peer.ID, found func(Source), done func(Location)) (cancel func()) {
	op, cancel := m.newOperation()
	l := m.newLookup(op, root)
	l.found = found
	for _, id := range likely {
		l.visit(id)
	}
	l.run(done)
	return cancel
}

// KeptElsewhere tells done whether a file would last without its pin here: another
// peer has it pinned or as a copy, or all its parts are kept. Only peers that offer
// room count. One that is leaving offers none, so two that leave at once never count on each other.
func (m *Machine) KeptElsewhere(root cid.Cid, done func(bool)) (cancel func()) {
	op, cancel := m.newOperation()
	l := m.newLookup(op, root)
	l.counts = func(id peer.ID, reply *wire.CopyReply) bool {
		return id == m.self || reply.GetRoom().GetCapacity() > 0 // the parts here are handed over in any case
	}
	l.run(func(found Location) {
		keepsAll := func(h Source) bool { return h.ID != m.self && (h.Kind == kindPinned || h.Kind == kindCopy) }
		allParts := found.Parts > 0 && found.Missing == 0
		done(allParts || slices.ContainsFunc(found.Sources, keepsAll))
	})
	return cancel
}

// lookup is one search for the holders of a file.
type lookup struct {
	m      *Machine
	op     *operation
	root   cid.Cid
	counts func(peer.ID, *wire.CopyReply) bool // whether a holder that replies so is listed
	found  func(Source)

	seen    map[peer.ID]bool
	unasked []peer.ID
	open    int
	sources []Source
	census  census
}

func (m *Machine) newLookup(op *operation, root cid.Cid) *lookup {
	return &lookup{
		m: m, op: op, root: root, seen: map[peer.ID]bool{m.self: true},
		counts: func(peer.ID, *wire.CopyReply) bool { return true }, found: func(Source) {},
	}
}

func (l *lookup) run(done func(Location)) {
	m, op := l.m, l.op
	own := m.newReply()
	m.describeFor(own, nil, l.root, m.manifestsOf(l.root))
	l.collect(m.self, own)
	for _, id := range m.Sharers(l.root) { // they may be more than a message names
		l.visit(id)
	}

	searching := true
	candidate := func(id peer.ID) {
		if searching {
			m.resume(func() { l.visit(id) })
		}
	}
	stopSearch := m.cfg.Candidates(l.root, candidate, func() { m.resume(func() { searching = false }) })
	m.await(candidatesWait, func() bool { return !searching || op.cancelled }, func() {
		searching = false
		stopSearch()
		m.await(noTimeout, func() bool { return l.open == 0 || op.cancelled }, func() {
			l.found = func(Source) {} // replies may still come to one that was cancelled
			done(l.census.locate(slices.SortedFunc(slices.Values(l.sources), mostDurableFirst)))
		})
	})
}

func mostDurableFirst(a, b Source) int {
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
	if reply != nil && l.counts(id, reply) {
		l.list(id, reply)
	}
	for _, theirs := range reply.GetHoldings() {
		l.m.mergeShare(id, theirs)
		for _, holder := range theirs.GetHolders() {
			l.visit(peer.ID(holder))
		}
		l.visit(peer.ID(theirs.GetManifest().GetPublisher()))
	}
}

// list notes what a peer has of the file, if anything.
func (l *lookup) list(id peer.ID, reply *wire.CopyReply) {
	holder := Source{Holder: Holder{ID: id, Kind: reply.GetKind()}}
	for _, theirs := range reply.GetHoldings() {
		if parts := l.census.add(theirs); parts > holder.Parts {
			holder.Parts, holder.Bytes = parts, int64(theirs.GetShare().GetSize())
		}
	}
	hasAll := holder.Kind != KindPart && slices.Contains(kinds, holder.Kind)
	if !hasAll && holder.Parts == 0 {
		return
	}
	if !hasAll {
		holder.Kind = KindPart
	}
	l.sources = append(l.sources, holder)
	l.found(holder)
}
