// Package transfer moves blocks between peers. A [Session] pipelines requests
// to several holders at once and verifies what comes back; [Service.Serve]
// answers such requests, or passes them along a path to a holder that the
// requester cannot dial. Peers that want the same blocks at once pass them on
// to each other.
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
