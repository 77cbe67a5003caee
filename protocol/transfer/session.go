package transfer

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/bufpool"
	"peerd/protocol"
)

// A session uses maxSources holders at once, and keeps maxSpare more in reserve. Those
// that lack what is wanted just now may have other parts of the file, so they stay
// connected and do not count, up to maxConnected in all.
const (
	maxSources   = 12
	maxConnected = 64
	maxSpare     = 256
)

// maxBacklog bounds the bytes that have arrived and wait for the caller. Only
// blocks far larger than they were wanted as can reach it.
const maxBacklog = 64 << 20

// Holder is a peer to fetch from.
type Holder struct {
	ID protocol.PeerID
	// Via is a chain of connected peers that leads to it, nearest first. It is used if
	// the holder cannot be reached, and it or one of them may be of release 1.
	Via []protocol.PeerID
}

// Session fetches the blocks of one download. It holds every block that was
// wanted until it is received, so the caller bounds its memory.
type Session struct {
	service    *Service
	background bool
	ctx        context.Context
	cancel     context.CancelFunc
	running    sync.WaitGroup
	progress   moment        // when bytes last arrived
	changed    chan struct{} // signals arrivals
	backlog    atomic.Int64  // the bytes of arrived

	mu        sync.Mutex
	wants     map[cid.Cid]*want
	queue     []*want // asked of nobody just now
	sources   []*source
	spare     []Holder
	helpers   map[protocol.PeerID]*source // the peers referred to; nil once given up on
	patience  time.Duration               // with them, by the latest referral
	recent    []recent
	arrived   []blocks.Block
	delivered []protocol.PeerID
	liars     []protocol.PeerID
	lacked    bool
}

type want struct {
	cid     cid.Cid
	size    int
	asked   int       // how many sources it is in flight at
	since   time.Time // when it was last asked for
	lacking []*source
	done    bool

	direct bool // it has had its one referral
	// arrival is closed, once block is set, for the peers that were referred here.
	arrival chan struct{}
	block   blocks.Block
}

// NewSession starts a download, which must be closed. A background one yields
// to those that a person waits for, here and at its holders.
func (s *Service) NewSession(background bool) *Session {
	ctx, cancel := context.WithCancel(context.Background())
	session := &Session{
		service: s, background: background, ctx: ctx, cancel: cancel,
		changed: make(chan struct{}, 1), wants: map[cid.Cid]*want{}, helpers: map[protocol.PeerID]*source{},
	}
	if !background {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.sharing[session] = true
	}
	return session
}

// Close ends the session's streams.
func (s *Session) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.running.Wait()
	s.service.mu.Lock()
	defer s.service.mu.Unlock()
	delete(s.service.sharing, s)
}

// Add offers a holder. One that has sent a bad block is ignored, and one that
// is in use is asked again for what it lacked.
func (s *Session) Add(h Holder) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.add(h)
}

// mayAsk reports whether a stream to a peer may be opened. It needs mu.
func (s *Session) mayAsk(id protocol.PeerID) bool {
	return s.ctx.Err() == nil && id != s.service.cfg.Self && !slices.Contains(s.liars, id)
}

// add needs mu.
func (s *Session) add(h Holder) {
	if !s.mayAsk(h.ID) {
		return
	}
	switch i := slices.IndexFunc(s.sources, func(src *source) bool { return src.holder.ID == h.ID }); {
	case i >= 0:
		src := s.sources[i]
		if len(src.holder.Via) == 0 {
			src.holder.Via = h.Via // in case its dial is yet to fail
		}
		for _, w := range s.queue {
			w.lacking = slices.DeleteFunc(w.lacking, func(other *source) bool { return other == src })
		}
		s.dispatch()
	case s.hasPlace():
		src := newSource(s, h)
		s.sources = append(s.sources, src)
		s.running.Go(src.run)
	case len(s.spare) < maxSpare && !slices.ContainsFunc(s.spare, func(other Holder) bool { return other.ID == h.ID }):
		s.spare = append(s.spare, h)
		s.makeWayForSpare()
	}
}

// hasPlace reports whether another holder may be used. It needs mu.
func (s *Session) hasPlace() bool {
	inUse := 0
	for _, src := range s.sources {
		if !src.cold {
			inUse++
		}
	}
	return inUse < maxSources && len(s.sources) < maxConnected
}

// makeWayForSpare has a spare holder take the place of a cold one, if there are both. It needs mu.
func (s *Session) makeWayForSpare() {
	switch {
	case len(s.spare) == 0:
	case s.hasPlace():
		next := s.spare[0]
		s.spare = s.spare[1:]
		s.add(next)
	case len(s.sources) == maxConnected:
		if i := slices.IndexFunc(s.sources, func(src *source) bool { return src.cold && !src.displaced }); i >= 0 {
			s.sources[i].displaced = true
			s.sources[i].cancel()
		}
	}
}

// retire replaces a source that has ended with a spare one. It needs mu.
func (s *Session) retire(src *source) {
	s.sources = slices.DeleteFunc(s.sources, func(other *source) bool { return other == src })
	s.requeue(src.inFlight...)
	if src.helper {
		s.helpers[src.holder.ID] = nil
	} else if s.hasPlace() {
		s.makeWayForSpare()
	}
}

// Want asks for a block of about size bytes, from the next Receive on.
func (s *Session) Want(c cid.Cid, size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wants[c] == nil {
		s.wants[c] = &want{cid: c, size: size}
		s.queue = append(s.queue, s.wants[c])
	}
}

// Deliver offers a block that came another way, and reports whether it was
// wanted and is genuine.
func (s *Session) Deliver(from protocol.PeerID, c cid.Cid, data []byte) bool {
	b, err := verify(c, data)
	if err != nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.progress.Store(time.Now())
	return s.wants[c] != nil && s.complete(s.wants[c], b, from)
}

// complete needs mu. It reports whether this was the block's first arrival.
func (s *Session) complete(w *want, b *bufpool.Block, from protocol.PeerID) bool {
	if w.done {
		return false
	}
	w.done = true
	delete(s.wants, w.cid)
	s.remember(w, b)
	s.arrived = append(s.arrived, b)
	s.backlog.Add(int64(len(b.RawData())))
	if !slices.Contains(s.delivered, from) {
		s.delivered = append(s.delivered, from)
	}
	select {
	case s.changed <- struct{}{}:
	default:
	}
	return true
}

// Receive returns the verified blocks that have arrived. If there are none, it
// waits for one for at most patience.
func (s *Session) Receive(ctx context.Context, patience time.Duration) []blocks.Block {
	if arrived := s.collect(); len(arrived) > 0 || patience <= 0 {
		return arrived
	}
	timeout := time.After(patience)
	for {
		select {
		case <-s.changed:
			if arrived := s.collect(); len(arrived) > 0 {
				return arrived
			}
		case <-timeout:
			s.rescue()
			return nil
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *Session) collect() []blocks.Block {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dispatch()
	arrived := s.arrived
	s.arrived = nil
	s.backlog.Store(0)
	return arrived
}

func (s *Session) awaitRoom(ctx context.Context) error {
	for s.backlog.Load() > maxBacklog {
		if err := sleep(ctx, quietAfter); err != nil {
			return err
		}
	}
	return nil
}

// State is how a session is doing.
type State struct {
	// Progress is when bytes last arrived; zero if none has.
	Progress time.Time
	// Busy is set while a holder is being dialled or owes an answer. If it is
	// not and blocks are wanted, only another holder can help.
	Busy bool
	// Lacked is set once a holder has lacked a block, as one with only some parts does.
	Lacked bool
	// Delivered lists the holders that supplied blocks.
	Delivered []protocol.PeerID
}

// State returns how the session is doing.
func (s *Session) State() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := State{Lacked: s.lacked, Delivered: slices.Clone(s.delivered)}
	state.Progress = s.progress.Load()
	state.Busy = slices.ContainsFunc(s.sources, func(src *source) bool { return !src.ready || len(src.inFlight) > 0 })
	for _, helper := range s.helpers {
		state.Busy = state.Busy || helper != nil && len(helper.inFlight) > 0
	}
	return state
}
