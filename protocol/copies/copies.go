// Package copies keeps a published file on as many peers as its publisher
// asked for, with no peer in charge.
//
// The publisher signs a manifest. Each holder keeps it with a list of the
// other holders, its partners, whom it checks on and tells of changes. A peer
// is believed only about itself. Whoever sees too few copies offers one to the
// peer with the most room. A holder lets its copy go only after marking it as
// leaving and then hearing from enough others that theirs are whole and are
// not leaving, so two holders can never both count on each other.
// docs/copies.md is the specification.
package copies

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

var (
	// ErrNotPublished means that this peer has no manifest of its own for a file.
	ErrNotPublished = errors.New("not published by this peer")
	// ErrOversized is how [Store.Take] says that a file has more bytes than it was told.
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

// Store is the storage behind the copies. File and Room must not block.
type Store interface {
	File(root cid.Cid) File
	// Room returns the quota, what cannot be evicted, and what is used.
	Room() (capacity, kept, used int64)
	// DiskHolds reports whether the disk has room for size more bytes.
	DiskHolds(size int64) bool
	// Take makes a file a durable copy, fetching at most size bytes of it.
	Take(ctx context.Context, root cid.Cid, size int64, from []peer.ID, urgent bool) error
	// Release makes a durable copy cache. Evict then removes it, unless it is pinned.
	Release(root cid.Cid) error
	Evict(root cid.Cid) error
	// Save stores values by key durably; a nil value deletes.
	Save(rows map[string][]byte) error
}

// Network reaches other peers.
type Network interface {
	Ask(ctx context.Context, to peer.ID, request *wire.CopyRequest) (*wire.CopyReply, error)
	// Peers lists the peers that this one knows of.
	Peers() []peer.ID
	// Suspects lists peers that may hold a file, until ctx ends.
	Suspects(ctx context.Context, root cid.Cid, found func(peer.ID))
}

// Config connects a [Service] to the rest of its peer.
type Config struct {
	Identity crypto.PrivKey
	Store    Store
	Net      Network
	// Saved shows restore the values that Store.Save was given in earlier runs.
	// They need last only for the call.
	Saved func(restore func(value []byte) error) error
	// Did is told of each "taken", "failed", "repaired", "moved" and "released" copy.
	Did func(event string)
	// Misbehaved is told of a peer that sent a forged manifest, or signed a false size.
	Misbehaved func(who peer.ID, cause error)
	// MergeNames keeps what is new among some name records that a peer sent with a
	// holding, and returns all that are kept for that holding, within
	// [wire.MaxHoldingNames] and [wire.MaxHoldingNameBytes]. It may be nil.
	MergeNames func(root cid.Cid, publisher peer.ID, heard []*wire.Record) []*wire.Record
	// Recalled is told of a manifest of this peer's own that it has just learnt from
	// another, as after a restore. It must not block or call the service, and may be nil.
	Recalled func(root cid.Cid)
	Log      *slog.Logger
}

// Settings may change while a service runs.
type Settings struct {
	// RepairAfter is how long a holder may be away before it is replaced.
	RepairAfter time.Duration
	// Allowed reports whether this peer keeps copies for a publisher.
	Allowed func(publisher peer.ID) bool
}

// Service is one peer's part in all durable copies. It is safe for concurrent use.
type Service struct {
	cfg     Config
	self    peer.ID
	run     uint64
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	wake    chan struct{}
	// Places for the copies being fetched: for a waiting person, and otherwise.
	urgentTakes, takes chan struct{}
	saving             sync.Mutex // keeps saves in order; taken before mu

	mu        sync.Mutex
	settings  Settings
	count     uint64 // of the stamps handed out
	holdings  map[cid.Cid][]*holding
	partners  map[peer.ID]*partner
	rooms     map[peer.ID]room
	unsaved   map[*holding]bool
	doubtful  map[*holding]bool // all that may be short of copies
	agenda    agenda
	changed   chan struct{} // closed and replaced when a holding changes
	promised  int64         // bytes of the copies accepted and not yet stored
	accepted  int           // their number
	failed    map[cid.Cid]time.Time
	departing bool
}

// New returns a service that needs [Service.Set] before it is asked anything.
// [Service.Run] does its own work.
func New(cfg Config) (*Service, error) {
	self, err := peer.IDFromPrivateKey(cfg.Identity)
	if err != nil {
		return nil, err
	}
	s := &Service{
		cfg: cfg, self: self, run: rand.Uint64(), wake: make(chan struct{}, 1), changed: make(chan struct{}),
		urgentTakes: make(chan struct{}, maxUrgentTakes), takes: make(chan struct{}, maxTakes),
		holdings: map[cid.Cid][]*holding{}, partners: map[peer.ID]*partner{}, rooms: map[peer.ID]room{},
		unsaved: map[*holding]bool{}, doubtful: map[*holding]bool{}, failed: map[cid.Cid]time.Time{},
		agenda: agenda{now: map[*holding]bool{}, later: map[*holding]bool{}},
	}
	if err := cfg.Saved(s.restore); err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

// Set replaces the settings.
func (s *Service) Set(settings Settings) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if settings.RepairAfter != s.settings.RepairAfter {
		for _, p := range s.partners {
			p.next = time.Time{}
		}
	}
	s.settings = settings
	s.nudge()
}

// Close ends all work, and waits for it. No other call may be under way.
func (s *Service) Close() error {
	s.cancel()
	s.running.Wait()
	return s.save()
}

// Changed says that the store holds a file in another way than before.
func (s *Service) Changed(root cid.Cid) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.holdings[root] {
		s.announce(h)
	}
}

func (f File) durable() bool { return f.Pinned || f.Copy }

// Counts reports whether a file is held here as one of its durable copies.
func (s *Service) Counts(root cid.Cid) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.holdings[root] {
		if h.mine {
			return true
		}
	}
	return false
}

func (s *Service) nudge() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}
