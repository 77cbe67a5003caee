// Package content moves the bytes of files: it cuts a put into blocks, fetches what
// a get, a replica or a durable copy needs, and replaces blocks that the disk has
// lost. That streams, so it runs on goroutines. What is to be kept, named or removed
// is decided in internal/usecase.
package content

import (
	"log/slog"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/node/internal/activity"
	"peerd/node/internal/metrics"
	"peerd/node/internal/overlay"
	"peerd/node/internal/p2p"
	"peerd/protocol/copies"
	"peerd/protocol/transfer"
	"peerd/store"
)

// Config connects a [Service] to the rest of its peer. Every field is required.
type Config struct {
	Store     *store.Store
	Outbox    *Outbox
	Inventory *Inventory
	Host      *p2p.Host
	Providers *p2p.Providers
	Overlay   *overlay.Overlay
	Transfer  *transfer.Service
	// FoldersWith looks for folders that a file lies in. It runs inside the loop.
	FoldersWith func(file cid.Cid, done func(roots []cid.Cid)) (cancel func())
	// Copies returns the machine of the durable copies, for use inside the loop.
	Copies func() *copies.Machine
	// WhyAlone explains, if it can, why the peer has no connection.
	WhyAlone func() string
	// Misbehaved is told of a peer that broke the protocol. It may block.
	Misbehaved func(who peer.ID, cause error)
	Activity   *activity.Log
	Metrics    *metrics.Metrics
	Log        *slog.Logger
}

// Service writes and reads whole files. It is safe for concurrent use.
type Service struct {
	cfg         Config
	dhtFallback atomic.Bool
	// announcing is set once the start is over. The files of an earlier run are announced by a sweep, at its pace.
	announcing atomic.Bool
	awaited    atomic.Int64 // downloads that people wait for
}

// New returns a service that asks no DHT until [Service.SetDHTFallback].
func New(cfg Config) *Service { return &Service{cfg: cfg} }

// SetDHTFallback says whether the DHT is asked for files that the walkers do not find.
func (s *Service) SetDHTFallback(on bool) { s.dhtFallback.Store(on) }

// Started says that the peer has read what its earlier runs have left.
func (s *Service) Started() { s.announcing.Store(true) }

// Downloads counts the gets and pins under way.
func (s *Service) Downloads() int { return int(s.awaited.Load()) }
