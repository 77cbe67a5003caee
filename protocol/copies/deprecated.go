package copies

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/loop"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// Store is the storage behind a [Service].
//
// Deprecated: Use [Storage] and [MachineConfig.Fetch].
type Store interface {
	Storage
	// Take makes a file a durable copy, fetching at most size bytes of it.
	Take(ctx context.Context, root cid.Cid, size int64, from []peer.ID, urgent bool) error
}

// Network reaches other peers for a [Service].
//
// Deprecated: A [Machine] sends through its [protocol.Env].
type Network interface {
	Ask(ctx context.Context, to peer.ID, request *wire.CopyRequest) (*wire.CopyReply, error)
	// Peers lists the peers that this one knows of.
	Peers() []peer.ID
	// Suspects lists peers that may hold a file, until ctx ends.
	Suspects(ctx context.Context, root cid.Cid, found func(peer.ID))
}

// Config connects a [Service] to the rest of its peer.
//
// Deprecated: Use [MachineConfig], which describes the fields.
type Config struct {
	Identity   crypto.PrivKey
	Store      Store
	Net        Network
	Saved      func(restore func(value []byte) error) error
	Did        func(event string)
	Misbehaved func(who peer.ID, cause error)
	Log        *slog.Logger
}

// Service is a [Machine] on a loop of its own, whose methods wait for their
// results. It is safe for concurrent use.
//
// Deprecated: Use [Machine].
type Service struct {
	cfg     Config
	loop    *loop.Loop
	machine *Machine
	ctx     context.Context
	close   func() error
}

// New returns a service that needs [Service.Set] before it is asked anything.
// [Service.Run] does its own work.
//
// Deprecated: Use [NewMachine].
func New(cfg Config) (*Service, error) {
	self, err := peer.IDFromPrivateKey(cfg.Identity)
	if err != nil {
		return nil, err
	}
	s := &Service{cfg: cfg, loop: loop.New()}
	env := protocol.Env{
		Self: protocol.PeerID(self), Net: askingTransport{s}, Clock: s.loop, Disk: s.loop, Calendar: s.loop,
		Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}
	s.machine, err = NewMachine(env, MachineConfig{
		Signer: KeySigner(cfg.Identity), Storage: cfg.Store, Saved: cfg.Saved, Fetch: s.fetch, Candidates: s.candidates,
		Peers: func() []peer.ID { return cfg.Net.Peers() }, Did: cfg.Did, Misbehaved: cfg.Misbehaved, Log: cfg.Log,
	})
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.ctx = ctx
	s.close = sync.OnceValue(func() error {
		defer s.loop.Close()
		defer cancel()
		saveErr, err := loop.Await(context.Background(), s.loop, s.machine.Close)
		return cmp.Or(saveErr, err)
	})
	return s, nil
}

func (s *Service) fetch(f Fetch, done func(error)) (cancel func()) {
	return s.loop.Go(s.ctx, func(ctx context.Context) error { return s.cfg.Store.Take(ctx, f.Root, f.Size, f.From, f.Urgent) }, done)
}

func (s *Service) candidates(root cid.Cid, found func(peer.ID), done func()) (cancel func()) {
	return s.loop.Go(s.ctx, func(ctx context.Context) error {
		s.cfg.Net.Suspects(ctx, root, func(id peer.ID) { s.loop.Do(func() { found(id) }) })
		return nil
	}, func(error) { done() })
}

// askingTransport carries requests through [Network.Ask]. Replies go through [Service.Answer].
type askingTransport struct{ s *Service }

func (askingTransport) RTT(protocol.PeerID) time.Duration { return 0 }

func (t askingTransport) Send(to protocol.PeerID, e *wire.Envelope) {
	var reply *wire.CopyReply
	t.s.loop.Go(t.s.ctx, func(ctx context.Context) (err error) {
		ctx, cancel := context.WithTimeout(ctx, longestPromptWait)
		defer cancel()
		reply, err = t.s.cfg.Net.Ask(ctx, peer.ID(to), e.GetCopies().GetRequest())
		return err
	}, func(err error) {
		if err != nil {
			reply = nil
		}
		t.s.machine.calls.Answer(to, e.GetCopies().GetCall(), reply)
	})
}

// Set is [Machine.Set].
func (s *Service) Set(settings Settings) { s.loop.Do(func() { s.machine.Set(settings) }) }

// Run checks on partners, repairs, and evens out copies until ctx ends.
func (s *Service) Run(ctx context.Context) {
	s.loop.Do(s.machine.Start)
	<-ctx.Done()
	s.loop.Do(func() { s.machine.running = false })
}

// Close ends all work, and waits for it.
func (s *Service) Close() error { return s.close() }

// Changed is [Machine.Changed].
func (s *Service) Changed(root cid.Cid) { s.loop.Do(func() { s.machine.Changed(root) }) }

// Met is [Machine.Met].
func (s *Service) Met(id peer.ID) { s.loop.Do(func() { s.machine.Met(id) }) }

// Counts is [Machine.Counts].
func (s *Service) Counts(root cid.Cid) (counts bool) {
	s.loop.Do(func() { counts = s.machine.Counts(root) })
	return counts
}

// Published is [Machine.Published].
func (s *Service) Published(root cid.Cid) (published bool) {
	s.loop.Do(func() { published = s.machine.Published(root) })
	return published
}

// Shortfalls is [Machine.Shortfalls].
func (s *Service) Shortfalls() (short []Shortfall) {
	s.loop.Do(func() { short = s.machine.Shortfalls() })
	return short
}

// Short is [Machine.Short].
func (s *Service) Short() int { return len(s.Shortfalls()) }

// Answer replies to a request. What the reply promises is on disk.
func (s *Service) Answer(from peer.ID, request *wire.CopyRequest) (*wire.CopyReply, error) {
	return loop.Call(context.Background(), s.loop, func(done func(*wire.CopyReply, error)) func() {
		s.machine.answer(from, request, done)
		return nil
	})
}

// Publish is [Machine.Publish].
func (s *Service) Publish(ctx context.Context, root cid.Cid, n int) (Outcome, error) {
	return loop.Call(ctx, s.loop, func(done func(Outcome, error)) func() { return s.machine.Publish(root, n, done) })
}

// Withdraw is [Machine.Withdraw].
func (s *Service) Withdraw(ctx context.Context, root cid.Cid) (unaware int, err error) {
	return loop.Call(ctx, s.loop, func(done func(int, error)) func() { return s.machine.Withdraw(root, done) })
}

// Locate is [Machine.Locate].
func (s *Service) Locate(ctx context.Context, root cid.Cid) []Holder {
	holders, _ := loop.Call(ctx, s.loop, func(done func([]Holder, error)) func() { // a closed service finds none
		return s.machine.Locate(root, func(holders []Holder) { done(holders, nil) })
	})
	return holders
}

// Leave is [Machine.Leave].
func (s *Service) Leave(ctx context.Context, progress func(done, total int)) (Departure, error) {
	report, stop := loop.Progress(progress)
	defer stop()
	return loop.Call(ctx, s.loop, func(done func(Departure, error)) func() { return s.machine.Leave(report, done) })
}
