// Package node is one embeddable peer: a libp2p host, a DHT, a store and the
// protocols, wired together. [Start] runs it, and [Node.Client] controls it
// exactly as peerctl does.
package node

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"sync"

	"peerd/internal/local"
	"peerd/internal/loop"
	"peerd/internal/usecase"
	"peerd/node/config"
	"peerd/node/control"
	"peerd/node/internal/activity"
	"peerd/node/internal/content"
	"peerd/node/internal/datadir"
	"peerd/node/internal/facade"
	"peerd/node/internal/metrics"
	"peerd/node/internal/overlay"
	"peerd/node/internal/p2p"
	"peerd/node/internal/transport"
	"peerd/protocol/transfer"
	"peerd/store"
)

// Node is a running peer.
type Node struct {
	log      *slog.Logger
	metrics  *metrics.Metrics
	activity activity.Log
	loop     *loop.Loop // every protocol runs inside it

	// The parts, in the order of starting.
	dir         *datadir.Dir
	store       *store.Store
	inventory   *content.Inventory
	outbox      *content.Outbox
	stopping    chan struct{}
	faults      *content.FaultWatch
	host        *p2p.Host
	providers   *p2p.Providers
	contacts    *p2p.Contacts
	transport   *transport.Transport
	overlay     *overlay.Overlay
	transfer    *transfer.Service
	content     *content.Service
	replicas    *content.Replicas
	logic       *usecase.Peer // for use inside the loop
	maintenance *content.Maintenance
	peer        *facade.Peer // what the fronts call

	key     []byte         // nil on an open network
	http    string         // as bound
	public  *http.ServeMux // what answers there; nil without it
	gateway string         // as bound
	client  *control.Client

	cfg     config.Config // as at the start; it never changes, so services may read it
	mu      sync.Mutex    // guards current
	current config.Config // with the changes since

	left   chan struct{}
	depart func() // closes left

	// undo holds what stops each part that was started, in the order of starting.
	undo   []func() error
	closed func() error
}

// Start runs a peer until [Node.Close]. If it fails, nothing is left running.
// log may be nil.
func Start(cfg config.Config, log *slog.Logger) (*Node, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	var err error
	cfg.Data, err = local.DataDir(cfg.Data)
	if err != nil {
		return nil, config.Invalid(err)
	}
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	n := &Node{cfg: cfg, current: cfg, log: log, loop: loop.New(), metrics: metrics.New(), left: make(chan struct{})}
	n.depart = sync.OnceFunc(func() { close(n.left) })
	n.closed = sync.OnceValue(func() error { return onOwnGoroutine(n.unwind) })
	if err := onOwnGoroutine(n.start); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// onOwnGoroutine is for calls from an embedding program that enter the loop. Its
// goroutine may be locked to a thread, where Go does not let the loop's tasks run.
func onOwnGoroutine(f func() error) error {
	result := make(chan error)
	go func() { result <- f() }()
	return <-result
}

// Left is closed once the peer has handed everything over, as `peerctl leave`
// asks. Its owner should then call [Node.Close].
func (n *Node) Left() <-chan struct{} { return n.left }

// Close stops the peer. Puts and gets under way fail, and leave nothing broken.
func (n *Node) Close() error { return n.closed() }

// Client returns a client of this peer.
func (n *Node) Client() *control.Client { return n.client }

func (n *Node) unwind() (err error) {
	for _, undo := range slices.Backward(n.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

// onClose adds a step that cannot fail.
func (n *Node) onClose(stop func()) {
	n.undo = append(n.undo, func() error {
		stop()
		return nil
	})
}

// run starts a service, which Close cancels and waits for.
func (n *Node) run(service func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { service(ctx) })
	n.onClose(func() {
		cancel()
		running.Wait()
	})
}
