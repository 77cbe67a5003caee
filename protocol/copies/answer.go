package copies

import (
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// maxAnswering bounds the requests whose replies wait for the disk, and
	// maxAnsweringOnePeer one sender's share. More are dropped, and are sent again.
	maxAnswering        = 2048
	maxAnsweringOnePeer = 256
	// deleteWait is how long a reply waits for a withdrawn copy to be deleted, so
	// that when a removal returns, its copies are usually gone.
	deleteWait = time.Second
	// locateNamesWait is how long the reply to a locate waits for name records. Its
	// sender gives no time for a slow disk, and wants the holders above all.
	locateNamesWait = time.Second
	// messageShareBytes bounds the shares in one reply. It has room for the largest.
	messageShareBytes = wire.MaxParts / 8
)

// incoming names a request.
type incoming struct {
	from peer.ID
	call uint64
}

// needsDisk is false for a request for a sign of life and for room.
func needsDisk(request *wire.CopyRequest) bool {
	return len(request.GetHoldings()) > 0 || len(request.GetLocate()) > 0
}

// serve answers a request from the network. A repeat of one that is being answered
// is dropped, and any other is answered again, which does no harm.
func (m *Machine) serve(in incoming, request *wire.CopyRequest) {
	send := func(reply *wire.CopyReply, err error) {
		if err == nil {
			m.env.Net.Send(protocol.PeerID(in.from), envelope(&wire.Copies{Call: in.call, Body: &wire.Copies_Reply{Reply: reply}}))
		}
	}
	if !needsDisk(request) {
		m.answer(in.from, request, send)
		return
	}
	overloaded := len(m.answering) >= maxAnswering || m.answeringFor[in.from] >= maxAnsweringOnePeer
	if overloaded || m.answering[in] {
		return
	}
	m.answering[in] = true
	m.answeringFor[in.from]++
	m.answer(in.from, request, func(reply *wire.CopyReply, err error) {
		delete(m.answering, in)
		countDown(m.answeringFor, in.from)
		send(reply, err)
	})
}

// countDown lowers a count, and keeps none that is zero.
func countDown[K comparable](counts map[K]int, key K) {
	counts[key]--
	if counts[key] == 0 {
		delete(counts, key)
	}
}

// answer takes in a request, and fails if it has a bad manifest. It calls done at
// once unless the request needs the disk. What the reply promises is saved.
func (m *Machine) answer(from peer.ID, request *wire.CopyRequest, done func(*wire.CopyReply, error)) {
	refusal, err := m.acceptAll(from, request)
	if err == nil {
		err = m.hear(from, request.GetStamp(), request.GetHoldings(), inRequest)
	}
	switch {
	case err != nil:
		done(nil, err)
	case !needsDisk(request):
		done(m.newReply(), nil)
	default:
		m.answerFromDisk(from, request, refusal, func(reply *wire.CopyReply) { done(reply, nil) })
	}
}

func (m *Machine) answerFromDisk(from peer.ID, request *wire.CopyRequest, refusal wire.Refusal, done func(*wire.CopyReply)) {
	var told []*holding // nil where this peer has none
	for _, theirs := range request.GetHoldings() {
		told = append(told, m.holdingOf(theirs))
	}
	root, _ := rootOf(request.GetLocate()) // nothing is held under a malformed one
	located := slices.Clone(m.holdings[root])
	if request.GetStamp().GetKnowsParts() {
		located = m.manifestsOf(root)
	}
	located = located[:min(len(located), max(wire.MaxHoldings-len(told), 0))]

	var names [][]*wire.Record
	namesRead := false
	m.mergeNames(slices.Concat(told, located), request.GetHoldings(), func(kept [][]*wire.Record) {
		names, namesRead = kept, true
	})
	namesWait := time.Duration(noTimeout)
	if len(told) == 0 {
		namesWait = locateNamesWait
	}
	send := func() {
		reply := m.newReply()
		reply.Refusal = refusal
		m.describeFor(reply, request, root, located)
		m.attachNames(from, reply.GetHoldings(), names, request.GetHoldings())
		done(reply)
	}
	m.whenSaved(told, func(err error) {
		// A full disk must not silence a holder. Only a promise has to be kept.
		if err != nil && request.GetOffer() {
			refusal = wire.Refusal_REFUSAL_FAILED
		}
		m.whenDeleted(told, func() {
			m.await(namesWait, func() bool { return namesRead }, send)
		})
	})
}

// whenDeleted gives the withdrawn copies among some holdings a moment to go.
func (m *Machine) whenDeleted(holdings []*holding, then func()) {
	going := func(h *holding) bool {
		if h == nil || h.publisher == m.self {
			return false
		}
		return h.withdrawn() && (h.mine || h.busy || h.hasParts())
	}
	if !slices.ContainsFunc(holdings, going) {
		then()
		return
	}
	m.await(deleteWait, func() bool { return !slices.ContainsFunc(holdings, going) }, then)
}

func (m *Machine) newReply() *wire.CopyReply {
	return &wire.CopyReply{Stamp: m.stamp(), Room: m.offeredRoom()}
}

// describeFor adds this peer's holdings to a reply: one for each in the request, and
// then those of the file that it locates.
func (m *Machine) describeFor(reply *wire.CopyReply, request *wire.CopyRequest, root cid.Cid, located []*holding) {
	for _, theirs := range request.GetHoldings() {
		ours := &wire.Holding{Manifest: theirs.GetManifest(), Part: theirs.GetPart(), State: none}
		if h := m.holdingOf(theirs); h != nil {
			ours = m.describe(h)
		} else if file := m.holdingFor(theirs.GetManifest()); file != nil { // it may know of a withdrawal
			ours.Manifest = file.manifest()
		}
		reply.Holdings = append(reply.Holdings, ours)
	}
	if !root.Defined() {
		return
	}
	reply.Kind = m.kindOf(root)
	space := messageShareBytes
	for _, h := range located {
		if current := m.holdingFor(h.manifest()); current != nil {
			h = current // it may have been forgotten, and made anew
		}
		ours := m.describe(h)
		if share := m.describeShare(h); len(share.GetParts()) <= space {
			ours.Share = share
			space -= len(share.GetParts())
		}
		reply.Holdings = append(reply.Holdings, ours)
	}
}
