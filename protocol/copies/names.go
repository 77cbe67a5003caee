package copies

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
)

// messageNameBytes bounds the name records in one message. With the most holders
// in each of the most holdings, the message stays below [wire.MaxMessageBytes].
const messageNameBytes = 3 * wire.MaxHoldingNameBytes

// namesAt returns the name records of one of a message's holdings, if it has that many.
func namesAt(list []*wire.Holding, i int) []*wire.Record {
	if i >= len(list) {
		return nil
	}
	return list[i].GetNames()
}

// mergeNames takes in the name records that were heard for some holdings,
// and gives done all that are kept for each. Nothing is kept for a nil holding, in
// whose manifest this peer has no part, nor for a part, whose file has the names.
// Without a keeper of names, done comes at once.
func (m *Machine) mergeNames(holdings []*holding, heard []*wire.Holding, done func(kept [][]*wire.Record)) {
	hasNames := func(h *holding) bool { return h != nil && !h.isPart() && !h.leased() }
	if m.cfg.MergeNames == nil || !slices.ContainsFunc(holdings, hasNames) {
		done(nil)
		return
	}
	kept := make([][]*wire.Record, len(holdings))
	waiting := 0
	for i, h := range holdings {
		if !hasNames(h) {
			continue
		}
		waiting++
		theirs := namesAt(heard, i)
		h.namesUnmerged += int32(len(theirs))
		m.cfg.MergeNames(h.root, h.publisher, theirs, func(ours []*wire.Record) {
			h.namesUnmerged -= int32(len(theirs))
			kept[i] = ours
			waiting--
			if waiting == 0 {
				m.resume(func() { done(kept) })
			}
		})
	}
}

// keepNames takes in the name records of a reply. If it has none, done comes at once.
func (m *Machine) keepNames(heard []*wire.Holding, done func()) {
	holdings := make([]*holding, len(heard))
	for i, theirs := range heard {
		if len(theirs.GetNames()) > 0 {
			holdings[i] = m.holdingOf(theirs)
		}
	}
	m.mergeNames(holdings, heard, func([][]*wire.Record) { done() })
}

// attachNames adds name records to the holdings of a message. For a reply, heard is
// the request's holdings, whose records are not sent back. A holding whose records
// do not fit is told again in a later message.
func (m *Machine) attachNames(to peer.ID, outgoing []*wire.Holding, names [][]*wire.Record, heard []*wire.Holding) {
	space := messageNameBytes
	for i, ours := range names {
		news := newerNames(ours, namesAt(heard, i))
		size := proto.Size(&wire.Holding{Names: news})
		if size <= space {
			outgoing[i].Names = news
			space -= size
		} else if h := m.holdingOf(outgoing[i]); h != nil && h.other(to) != nil {
			m.tell(m.partners[to], h)
		}
	}
}

func newerNames(ours, theirs []*wire.Record) (news []*wire.Record) {
	for _, r := range ours {
		asLate := func(their *wire.Record) bool {
			return their.GetName() == r.GetName() && their.GetSequence() >= r.GetSequence()
		}
		if !slices.ContainsFunc(theirs, asLate) {
			news = append(news, r)
		}
	}
	return news
}
