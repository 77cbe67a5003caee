// Package names does what a peer does with names: it signs and remembers those
// that it publishes, keeps them on the rings, lists everyone's, and turns a name
// into content. docs/names.md describes it.
package names

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/node/internal/content"
	"peerd/node/internal/rings"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
	"peerd/store/dag"
)

// ErrIncomplete means that an answer is unknown because of peers that are away.
var ErrIncomplete = errors.New("part of the name ring does not answer")

// WaitOrAccept is the next step after [ErrIncomplete].
const WaitOrAccept = "try again when more peers are back, or run `peerctl accept-loss` if they are gone for good"

// The rings' instances are part of the wire format, and the tables' names of the disk's.
const (
	orderedInstance, orderedTable = 0, "names"
	hashedInstance, hashedTable   = 1, "keywords"
	ledgerTable                   = "published"
	heldTable                     = "held-names"
)

// Records are not charged to the quota. A peer takes one on each ring for every
// quotaPerRecord bytes of it, and at least leastRecords.
const (
	quotaPerRecord = 2 << 10
	leastRecords   = 1 << 18
)

// maxVerified bounds each generation of the cache of verified records.
const maxVerified = 1 << 13

// Index files more entries for each name on the hashed ring.
type Index interface {
	// Entries returns what to file when this peer's record goes from old, which
	// may be nil, to next. Their sequence numbers are at least two apart.
	Entries(old, next *wire.Record) []*wire.Entry
	// Admit reports whether an entry's prefix belongs to its record. Stored and
	// Settle are those of [catalog.Config]. All three run inside [rings.World.Do].
	Admit(*wire.Entry) bool
	Stored([]*wire.Entry)
	Settle(entries []*wire.Entry, done func())
}

// Service is one peer's dealings with names. It is safe for concurrent use.
type Service struct {
	World           *rings.World
	Ordered, Hashed rings.Place
	// Index may be set before the host listens.
	Index Index

	content *content.Service
	key     crypto.PrivKey
	ledger  *ledger
	held    *heldNames
	opened  time.Time
	resumed chan struct{} // closed once the puts that a crash interrupted have their names and manifests
	seated  chan struct{} // closed once the peer is on both rings
	wake    chan struct{} // tells Run to look for work on the rings
	chores  chan struct{} // tells Run to look for work on this peer
	lost    atomic.Bool   // this peer's own records are to be put again
	// restore says which of the records held for others are to be put again.
	restore atomic.Int32
	recall  recall
	// unfinished holds the contents whose intents or chores are to be tried again.
	unfinished contentSet

	// life ends when Run does, which waits for the puts that are being finished.
	life      context.Context
	end       context.CancelFunc
	finishing sync.WaitGroup

	// changing has a content locked while its pin, its names or its manifest change.
	changing contentLocks

	mu       sync.Mutex
	verified [2]map[[sha256.Size]byte]bool
}

// Open puts both rings into a world, from what the store remembers.
func Open(c *content.Service, w *rings.World) (s *Service, err error) {
	s = &Service{
		World: w, content: c, key: c.Host.Peerstore().PrivKey(c.Host.ID()), opened: time.Now(),
		held: newHeldNames(c.Store.Table(heldTable)), recall: recall{running: make(chan struct{}, 1)},
		resumed: make(chan struct{}), seated: make(chan struct{}), wake: make(chan struct{}, 1), chores: make(chan struct{}, 1),
	}
	s.life, s.end = context.WithCancel(context.Background())
	c.Keeper = s
	if s.ledger, err = openLedger(c.Store.Table(ledgerTable), s.Sign); err != nil {
		return nil, fmt.Errorf("read the published names: %w", err)
	}
	limit := int(min(max(c.Store.Usage().Capacity/quotaPerRecord, leastRecords), catalog.DefaultLimit))
	s.Ordered, err = w.Open(ring.Config{Instance: orderedInstance, Balance: ring.Quantiles}, catalog.Config{
		Table: rings.Table{Rows: c.Store.Table(orderedTable)}, Limit: limit, Lost: s.ringLostRecords,
		Admit: func(e *wire.Entry) bool { return len(e.GetPrefix()) == 0 && s.Verify(e.GetRecord()) },
	})
	if err != nil {
		return nil, err
	}
	s.Hashed, err = w.Open(ring.Config{Instance: hashedInstance, Position: ring.Hash(c.Host.ID())}, catalog.Config{
		Table: rings.Table{Rows: c.Store.Table(hashedTable)}, Limit: limit, Lost: s.ringLostRecords,
		Admit: func(e *wire.Entry) bool {
			return (isInsideEntry(e) || s.Index != nil && s.Index.Admit(e)) && s.Verify(e.GetRecord())
		},
		Stored: func(entries []*wire.Entry) {
			if s.Index != nil {
				s.Index.Stored(entries)
			}
		},
		Settle: func(entries []*wire.Entry, done func()) {
			if s.Index == nil {
				done()
			} else {
				s.Index.Settle(entries, done)
			}
		},
	})
	if err == nil {
		w.Do(s.watchSeats)
	}
	return s, err
}

func (s *Service) watchSeats() {
	seated := sync.OnceFunc(func() { close(s.seated) })
	look := func() {
		_, ordered := s.Ordered.Ring.Self()
		if _, hashed := s.Hashed.Ring.Self(); ordered && hashed {
			seated()
		}
		company := len(s.Ordered.Ring.Successors()) > 0
		if s.recall.company.Swap(company) != company {
			s.nudge()
		}
	}
	s.Ordered.Ring.Watch(look)
	s.Hashed.Ring.Watch(look)
	look()
}

func (s *Service) awaitSeat(ctx context.Context) error {
	select {
	case <-s.seated:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Stranded reports whether the peer has no other to talk to, and is not the
// whole ring by itself. Nobody should wait for the ring then.
func (s *Service) Stranded() bool {
	if len(s.content.Host.Network().Peers()) > 0 {
		return false
	}
	whole := false
	s.World.Do(func() { whole = s.Ordered.Catalog.Stats().Whole })
	return !whole
}

// startGrace is how long after its start a peer expects to reach the others.
const startGrace = 2 * time.Second

// staysStranded is [Service.Stranded], but gives a peer that has just started time
// to connect. It may have been restored, and must not go by old records for want of a moment.
func (s *Service) staysStranded(ctx context.Context) bool {
	return !s.await(ctx, startGrace-time.Since(s.opened), func() bool { return !s.Stranded() })
}

// Sign makes a record this peer's.
func (s *Service) Sign(r *wire.Record) error {
	err := catalog.Sign(r, s.key)
	if err == nil {
		s.trust(catalog.Fingerprint(r))
	}
	return err
}

// Verify reports whether a record is well formed and its publisher's. A record
// comes under many keys at about one time, so the latest are remembered.
func (s *Service) Verify(r *wire.Record) bool {
	fingerprint := catalog.Fingerprint(r)
	s.mu.Lock()
	known := s.verified[0][fingerprint] || s.verified[1][fingerprint]
	s.mu.Unlock()
	if known {
		return true
	}
	good := validCID(r.GetCid()) && (!inFolder(r) || validCID(r.GetRoot()) && topOf(r) != "") && catalog.Verify(r)
	if good {
		s.trust(fingerprint)
	}
	return good
}

func (s *Service) trust(fingerprint [sha256.Size]byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.verified[0] == nil || len(s.verified[0]) == maxVerified {
		s.verified = [2]map[[sha256.Size]byte]bool{{}, s.verified[0]}
	}
	s.verified[0][fingerprint] = true
}

func validCID(raw []byte) bool {
	c, err := cid.Cast(raw)
	return err == nil && c.Version() == 1 && dag.Check(c) == nil
}

// CID returns the content of a record that has been verified.
func CID(r *wire.Record) cid.Cid { return cidOf(r.GetCid()) }

func cidOf(verified []byte) cid.Cid {
	c, _ := cid.Cast(verified)
	return c
}

func live(r *wire.Record) bool { return r != nil && !r.GetRemoved() }

// inFolder tells an entry of a folder from a name that was put.
func inFolder(r *wire.Record) bool { return len(r.GetRoot()) > 0 }

// topOf returns the name that an entry's folder was put under.
func topOf(r *wire.Record) string {
	name := r.GetName()
	for range bytes.Count(r.GetPath(), []byte("/")) + 1 {
		name = name[:max(strings.LastIndexByte(name, '/'), 0)]
	}
	return name
}

// Status is a peer's place on the name ring.
type Status struct {
	catalog.Stats
	Joined bool
	// It owns the names from From up to To, around the end if To is not greater.
	From, To               string
	Predecessor, Successor peer.ID
	// Unlisted counts its own names that the rings have yet to confirm, and
	// Cataloguing its folders whose entries are not all on them.
	Unlisted, Cataloguing int
}

// Status returns the peer's place on the name ring.
func (s *Service) Status() (status Status) {
	status.Unlisted, status.Cataloguing = s.ledger.backlog()
	s.World.Do(func() {
		r := s.Ordered.Ring
		self, joined := r.Self()
		status.Stats, status.Joined, status.From = s.Ordered.Catalog.Stats(), joined, nameAt(self.Position)
		if status.To = status.From; joined && len(r.Successors()) > 0 && len(r.Predecessors()) > 0 {
			next := r.Successors()[0]
			status.To, status.Successor, status.Predecessor = nameAt(next.Position), peer.ID(next.ID), peer.ID(r.Predecessors()[0].ID)
		}
	})
	return status
}

// nameAt returns as much of a position as reads as a name.
func nameAt(position string) string {
	name, _, _ := strings.Cut(position, "\x00")
	return strings.ToValidUTF8(name, "\uFFFD")
}
