// Package names does what a peer does with names: it signs and remembers those
// that it publishes, keeps them on the rings, lists everyone's, and turns a name
// into content. It runs inside the event loop. docs/internals/names.md is the specification.
//
// The [Ledger] has this peer's latest record of each of its names, in one of these states:
//
//   - unlisted: signed and on disk, but the rings have yet to confirm it. It is
//     delivered again and again, also after a restart.
//   - provisional: confirmed by a ring of this one peer. It is checked again once
//     there are others.
//   - listed: read back from the ring. If it is a change of this run, it is checked
//     again when a peer arrives (recheck.go).
//
// A record is on disk before it is sent, and is signed above every number that the
// peer has used or seen on its own records. So the latest change of a name wins,
// whatever the clock does.
//
// The failure to guard against is a ledger that is behind the network without
// knowing it, as after a restore from a backup. It would bring removed names back,
// and withdraw content that a forgotten name needs. So every record is read back,
// the ring is sampled after each start, and a peer that has seen a sign of being
// behind withdraws nothing until it has caught up (recall.go).
package names

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/inventory"
	"peerd/internal/ringset"
	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/copies"
)

// ErrIncomplete means that an answer is unknown because of peers that are away.
var ErrIncomplete = errors.New("part of the name ring does not answer")

// WaitOrAccept is the next step after [ErrIncomplete].
const WaitOrAccept = "try again when more peers are back, or run `peerctl accept-loss` if they are gone for good"

const (
	// startGrace is how long after its start a peer expects to reach the others.
	startGrace = 2 * time.Second
	// isolationPoll is how often a wait looks whether the peer is still isolated.
	isolationPoll = 10 * time.Millisecond
	// saveAfter is how long rows that are not urgent wait for a write to go with.
	saveAfter = time.Second
	// fewRecords can be read, signed or verified inside the loop. That takes less
	// than a millisecond, and spares a small put the trips to another goroutine.
	fewRecords = 8
)

// Copies is what the names need of the durable copies. [copies.Machine] describes its methods.
type Copies interface {
	Standing(root cid.Cid, publisher peer.ID) copies.Standing
	Changed(root cid.Cid)
	Subjects() []copies.Subject
}

// Contents decides what becomes of content when the network turns out to know
// more of its names than the ledger did.
type Contents interface {
	// Review brings a content's pin and manifest into line with its names. It is
	// called again later if it fails.
	Review(t *task.Task, root cid.Cid) error
	// ReleaseAgain is told of content whose name was removed by a record that the
	// network had overtaken. The withdrawal that went with it may have been too.
	ReleaseAgain(t *task.Task, root cid.Cid) error
	// LostName is told of content whose name turns out to have been given to other content since.
	LostName(t *task.Task, root cid.Cid, name string)
}

// Config connects a [Service] to the rest of its peer. Every field is required.
type Config struct {
	Env   protocol.Env
	Tasks *task.Group
	Log   *slog.Logger
	// Ordered is the name ring. Hashed has the keywords, and leads from the entries of folders to those.
	Ordered, Hashed ringset.Place
	// Connected reports whether the peer has a connection to any other.
	Connected func() bool
	// Published holds the ledger, and Held the records that this peer keeps for others.
	Published, Held catalog.Table
	Signatures      *Signatures
	Folders         Folders
	Copies          Copies
	Contents        Contents
	Inventories     *inventory.Keeper
	// InventoryAfter is as [DefaultInventoryAfter].
	InventoryAfter int
}

// Service is one peer's dealings with names. Use it only inside the loop.
type Service struct {
	cfg         Config
	self        peer.ID
	opened      time.Time
	ledger      *Ledger
	held        *heldNames
	recall      recall
	recheck     recheck
	reviews     reviews
	inventories inventories

	joined   task.Flag // set once the peer is on both rings
	hasPeers bool      // the name ring has other members

	workDue        task.Flag // tells the background task to look for work
	republish      bool      // this peer's own records are to be put on the rings again
	restore        restoreScope
	shortManifests RootSet // see release1.go
	saveDue        bool    // a task is about to write the rows that are not urgent
}

// New reads the ledger. The background work begins with [Service.Start].
func New(cfg Config) (*Service, error) {
	s := &Service{cfg: cfg, self: peer.ID(cfg.Env.Self), opened: cfg.Env.Clock.Now(), held: newHeldNames(cfg.Held)}
	var err error
	s.ledger, err = openLedger(cfg.Published, cfg.Signatures, cfg.Env, s)
	if err != nil {
		return nil, fmt.Errorf("read the published names: %w", err)
	}
	cfg.Ordered.Ring.Watch(s.ringChanged)
	cfg.Hashed.Ring.Watch(s.ringChanged)
	s.ringChanged()
	return s, nil
}

// Ledger returns this peer's own records.
func (s *Service) Ledger() *Ledger { return s.ledger }

func (s *Service) ringChanged() {
	_, onOrdered := s.cfg.Ordered.Ring.Self()
	_, onHashed := s.cfg.Hashed.Ring.Self()
	if onOrdered && onHashed {
		s.joined.Set()
	}
	s.noticeArrivals()
	hasPeers := len(s.cfg.Ordered.Ring.Successors()) > 0
	if hasPeers != s.hasPeers {
		s.hasPeers = hasPeers
		s.Wake()
	}
}

// Isolated reports whether the peer has no other to talk to, and is not the
// whole ring by itself. Nobody should wait for the ring then.
func (s *Service) Isolated() bool { return !s.cfg.Connected() && !s.cfg.Ordered.Catalog.Stats().Whole }

// StaysIsolated is [Service.Isolated], but gives a peer that has just started time
// to connect. It may have been restored, and must not go by old records for want of a moment.
func (s *Service) StaysIsolated(t *task.Task) bool {
	graceEnds := s.opened.Add(startGrace)
	settled := func() bool { return !s.Isolated() || !s.cfg.Env.Clock.Now().Before(graceEnds) }
	return t.Poll(isolationPoll, settled) != nil || s.Isolated()
}

// saveSoon has the rows that are not urgent written, unless another write takes them along first.
func (s *Service) saveSoon() {
	if s.saveDue {
		return
	}
	s.saveDue = true
	s.cfg.Tasks.Go(func(t *task.Task) {
		_ = t.Sleep(saveAfter) // a peer that stops saves them at once
		s.saveDue = false
		if err := errors.Join(s.ledger.Save(t), s.held.save(t)); err != nil {
			s.cfg.Log.Debug("could not save some notes on names; they go with the next", "error", err)
		}
	})
}

// inBulk runs work on some records, which is bound by the rules of [protocol.Disk].
// If there are many, it runs beside the loop.
func inBulk(t *task.Task, records int, work func() error) error {
	if records <= fewRecords {
		return work()
	}
	return t.OnDisk(work)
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
func (s *Service) Status() Status {
	r := s.cfg.Ordered.Ring
	self, joined := r.Self()
	status := Status{
		Stats: s.cfg.Ordered.Catalog.Stats(), Joined: joined, From: nameAt(self.Position), To: nameAt(self.Position),
		Unlisted: len(s.ledger.unlisted), Cataloguing: len(s.ledger.folders),
	}
	hasBothSides := len(r.Successors()) > 0 && len(r.Predecessors()) > 0
	if joined && hasBothSides {
		next := r.Successors()[0]
		status.To, status.Successor, status.Predecessor = nameAt(next.Position), peer.ID(next.ID), peer.ID(r.Predecessors()[0].ID)
	}
	return status
}

// nameAt returns as much of a position as reads as a name.
func nameAt(position string) string {
	name, _, _ := strings.Cut(position, "\x00")
	return strings.ToValidUTF8(name, "\uFFFD")
}
