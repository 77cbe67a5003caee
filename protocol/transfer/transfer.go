// Package transfer moves blocks between peers. A [Session] pipelines requests
// to several holders at once and verifies what comes back; [Service.Serve]
// answers such requests. Peers that want the same blocks at once pass them on
// to each other.
//
// A wanted block is queued, then owed by one holder or more, then done. The invariant
// is that only a block that hashes to its CID is done, and that whatever a holder owed
// goes back into the queue when it fails. So a holder that dies, stalls or lies costs only time.
package transfer

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/protocol"
)

// Stream is one end of a transfer stream.
type Stream interface {
	io.ReadWriter
	// Reset ends both directions at once, and unblocks readers and writers.
	Reset() error
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// Blocks is the storage that a peer serves from.
type Blocks interface {
	// Block appends an intact block to buf, or fails.
	Block(c cid.Cid, buf []byte) ([]byte, error)
}

// Config connects a [Service] to the rest of its peer.
type Config struct {
	Self   protocol.PeerID
	Blocks Blocks
	// Open opens a stream to a peer. Without dial it uses only a connection
	// that exists.
	Open func(ctx context.Context, to protocol.PeerID, dial bool) (Stream, error)
	// Addrs returns a peer's addresses for a referral, and Learn takes them from one.
	Addrs func(of protocol.PeerID) [][]byte
	Learn func(of protocol.PeerID, addrs [][]byte)
	// Sent and Received are told the bytes on transfer streams.
	Sent, Received func(bytes int)
	// Relayed is told the bytes that this peer has passed on for others. It may be nil.
	Relayed func(bytes int)
	// Newer reports whether a peer is known to be newer than release 1. It may be nil.
	Newer func(protocol.PeerID) bool
	// Misbehaved is told of a peer that broke the protocol or sent a bad block.
	Misbehaved func(who protocol.PeerID, cause error)
	Log        *slog.Logger
}

// Service is a peer's side of all its transfers.
type Service struct {
	cfg      Config
	up, down *throttle
	takers   takers

	mu      sync.Mutex
	serving map[protocol.PeerID]int
	streams int
	sharing map[*Session]bool
}

// New returns a service with no limits on its rates.
func New(cfg Config) *Service {
	if cfg.Relayed == nil {
		cfg.Relayed = func(int) {}
	}
	if cfg.Newer == nil {
		cfg.Newer = func(protocol.PeerID) bool { return false }
	}
	return &Service{
		cfg: cfg, up: newThrottle(cfg.Sent), down: newThrottle(cfg.Received), takers: takers{last: map[cid.Cid]taker{}},
		serving: map[protocol.PeerID]int{}, sharing: map[*Session]bool{},
	}
}

// SetLimits sets the bytes per second for all transfers together; 0 means no limit.
func (s *Service) SetLimits(upload, download int64) {
	s.up.set(upload)
	s.down.set(download)
}

// Relay charges bytes that this peer passes on for others to both limits, and waits until they allow
// them. It cannot tell blocks from keep-alives, so they neither yield nor make the background yield.
func (s *Service) Relay(ctx context.Context, bytes int) error {
	s.cfg.Relayed(bytes)
	now := time.Now()
	return awaitTurn(ctx, bytes, max(s.up.charge(now, bytes), s.down.charge(now, bytes)))
}
