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

// attachNames adds name records to the holdings of a message. For a reply, heard
// is the request's holdings: their records are kept, and not sent back. A holding
// whose records do not fit is told again in a later message.
func (s *Service) attachNames(to peer.ID, outgoing, heard []*wire.Holding) {
	room := messageNameBytes
	for i, m := range outgoing {
		var theirs []*wire.Record
		if i < len(heard) {
			theirs = heard[i].GetNames()
		}
		h, ours := s.mergeNames(m, theirs)
		var news []*wire.Record
		for _, r := range ours {
			known := func(their *wire.Record) bool {
				return their.GetName() == r.GetName() && their.GetSequence() >= r.GetSequence()
			}
			if !slices.ContainsFunc(theirs, known) {
				news = append(news, r)
			}
		}
		size := proto.Size(&wire.Holding{Names: news})
		if size > room {
			s.tellAgain(to, h)
			continue
		}
		m.Names = news
		room -= size
	}
}

// keepNames takes in the name records of a reply.
func (s *Service) keepNames(heard []*wire.Holding) {
	for _, m := range heard {
		if len(m.GetNames()) > 0 {
			s.mergeNames(m, m.GetNames())
		}
	}
}

// mergeNames keeps nothing for a manifest in which this peer has no part. It
// must be called without mu, since the records are on disk.
func (s *Service) mergeNames(m *wire.Holding, heard []*wire.Record) (*holding, []*wire.Record) {
	s.mu.Lock()
	h := s.holdingOf(m)
	s.mu.Unlock()
	if h == nil || s.cfg.MergeNames == nil {
		return nil, nil
	}
	return h, s.cfg.MergeNames(h.root, h.publisher, heard)
}

func (s *Service) tellAgain(to peer.ID, h *holding) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h.others.has(to) {
		s.partners[to].untold[h] = true
		s.nudge()
	}
}
