// Package copies keeps a published file on as many peers as its publisher asked
// for, with no peer in charge. [Machine] is one peer's part, a state machine on
// [protocol.Env]. docs/internals/copies.md is the specification.
//
// The publisher signs a manifest, which says how many copies to keep; none
// withdraws the file. A peer's holding is a manifest, the state of its own copy,
// and the list of the other holders, its partners. It checks that its partners are
// alive, and tells them when a holding changes. Whoever sees too few copies offers
// one to the peer with the most room.
//
// A large file is split: it is held in parts, each with a holding of its own that
// is placed, counted and repaired as a whole file is. Its parts share one manifest,
// so one signature commits them all, and one withdraws them all. While the put is
// under way that manifest is only a lease; see [Upload].
//
// # States
//
// A peer's copy is in one of these states, which it tells its partners:
//
//	none    -> taking   it accepts an offer, and saves that before it replies
//	taking  -> whole    the file is durable in its store
//	taking  -> none     the fetch fails
//	whole  <-> damaged  the store loses blocks, or has them again
//	whole   -> leaving  the copy is surplus, drifts, is unpinned, or the peer leaves
//	leaving -> none     enough other holders confirm theirs
//	leaving -> whole    they do not
//	any     -> none     the publisher withdraws the file
//
// A partner answers, or is away since a sign of life failed to come, or is gone
// once it has been away for [Settings.RepairAfter]. A copy on a peer that is away
// is still expected, and one on a peer that is gone is made again.
//
// # Invariant
//
// A holder gives up a copy of a file that is not withdrawn only after it has marked
// the copy as leaving, and has then heard from enough others that theirs are whole
// and not leaving. Of two holders that leave at once, at least one thus sees the
// other's mark, and they never both count on each other.
//
// # Failures
//
// Messages may be lost, late or repeated, so a peer is believed only about itself,
// and only in its latest message. A withdrawal is kept until its publisher declares
// all the file's manifests void (see [Inventories]), so a peer that was away cannot
// bring a removed file back. A request for a sign of life waits for no disk, and
// nothing else decides whether a partner is away, so a slow disk does not look like
// a dead peer.
package copies

import (
	"errors"
	"log/slog"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
	"peerd/protocol/wire"
)

var (
	// ErrNotPublished means that this peer has no manifest of its own for a file.
	ErrNotPublished = errors.New("not published by this peer")
	// ErrOversized is how a fetch says that a file has more bytes than it was told.
	ErrOversized = errors.New("a file is larger than was offered")
)

// File is how a store holds a file. The zero value is not at all.
type File struct {
	// Kind is "pinned", "copy" or "cache".
	Kind         string
	Pinned, Copy bool
	Damaged      bool
	Size         int64 // of its blocks
}

func (f File) durable() bool { return f.Pinned || f.Copy }

// Storage is the store behind the copies. File, Room and DiskHolds are called
// inside the loop, and must not wait for a write. The rest run as disk work.
type Storage interface {
	File(root cid.Cid) File
	// Room returns the quota, what cannot be evicted, and what is used.
	Room() (capacity, kept, used int64)
	// DiskHolds reports whether the disk has room for size more bytes.
	DiskHolds(size int64) bool
	// Release makes a durable copy cache. Evict then removes it unless it is pinned,
	// and also what has arrived of an unfinished one.
	Release(root cid.Cid) error
	Evict(root cid.Cid) error
	// Save stores values by key durably; a nil value deletes.
	Save(rows map[string][]byte) error
}

// Fetch asks for a whole file or a part to be made a durable copy.
type Fetch struct {
	Root cid.Cid
	// File is Root, or the file that a part belongs to. It is undefined while that is being put.
	File cid.Cid
	// Size is the most bytes to fetch. A larger file fails with [ErrOversized].
	Size int64
	// From lists the peers that are thought to have it.
	From []peer.ID
	// Urgent is set if a person waits for the copy.
	Urgent bool
}

// MachineConfig connects a [Machine] to the rest of its peer. Its functions are
// called inside the loop and must not block, unless they say otherwise.
type MachineConfig struct {
	Signer  Signer
	Storage Storage
	// Saved shows restore the values that Storage.Save was given in earlier runs.
	// They need last only for the call. Only [NewMachine] calls it, and it may block.
	Saved func(restore func(value []byte) error) error
	// Fetch starts a fetch. It calls done once, later and inside the loop, even
	// after cancel: with nil if that came too late.
	Fetch func(f Fetch, done func(error)) (cancel func())
	// Peers lists the peers that this one knows of.
	Peers func() []peer.ID
	// Candidates looks for peers that may hold a file. It calls found for each and
	// then done, inside the loop.
	Candidates func(root cid.Cid, found func(peer.ID), done func()) (cancel func())

	// The rest may be nil.

	// MergeNames keeps what is new among some name records that a peer sent with a
	// holding, and later gives done all that are kept for that holding, within
	// [wire.MaxHoldingNames] and [wire.MaxHoldingNameBytes].
	MergeNames func(root cid.Cid, publisher peer.ID, heard []*wire.Record, done func(kept []*wire.Record))
	// Recalled is told of a manifest of this peer's own that it has just learnt from
	// another, as after a restore. It must not call the machine.
	Recalled func(root cid.Cid)
	// Inventories lets withdrawals go. Without it they are kept for good.
	Inventories Inventories
	// Forgotten is told when this peer has no manifest of a publisher's for a file any
	// more. It must not call the machine.
	Forgotten func(root cid.Cid, publisher peer.ID)
	// Shared is told when this peer comes to have parts of a file, or has none any more.
	// size is that of all the file's blocks. It must not call the machine.
	Shared func(root cid.Cid, size int64, held bool)
	// Did is told of each "taken", "failed", "repaired", "moved" and "released" copy.
	Did func(event string)
	// Misbehaved is told of a peer that sent a forged manifest, or signed a false size.
	Misbehaved func(who peer.ID, cause error)
	Log        *slog.Logger
}

func (cfg MachineConfig) withDefaults(env protocol.Env) MachineConfig {
	if cfg.Inventories == nil {
		cfg.Inventories = noInventories{env}
	}
	if cfg.Forgotten == nil {
		cfg.Forgotten = func(cid.Cid, peer.ID) {}
	}
	if cfg.Recalled == nil {
		cfg.Recalled = func(cid.Cid) {}
	}
	if cfg.Shared == nil {
		cfg.Shared = func(cid.Cid, int64, bool) {}
	}
	if cfg.Did == nil {
		cfg.Did = func(string) {}
	}
	if cfg.Misbehaved == nil {
		cfg.Misbehaved = func(peer.ID, error) {}
	}
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	return cfg
}

// Settings may change while a peer runs.
type Settings struct {
	// RepairAfter is how long a holder may be away before it is replaced.
	RepairAfter time.Duration
	// AbandonAfter is how long the parts of a put that was interrupted stay on their
	// holders. With 0 it is [DefaultAbandonAfter].
	AbandonAfter time.Duration
	// Allowed reports whether this peer keeps copies for a publisher.
	Allowed func(publisher peer.ID) bool
}
