package transfer

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/bufpool"
	"peerd/protocol/wire"
)

const (
	dialTimeout = 5 * time.Second
	// helperDialTimeout is shorter, since the holder is there to fall back on.
	helperDialTimeout = 1500 * time.Millisecond
)

// ErrBadBlock means that bytes do not hash to the CID they were sent for.
var ErrBadBlock = errors.New("a block does not match its CID")

var errLacksFile = errors.New("it lacks the file")

// Verify returns data as the block c, if that is what it is.
func Verify(c cid.Cid, data []byte) (blocks.Block, error) {
	b, err := verify(c, data)
	if err != nil {
		return nil, err
	}
	return b, nil
}

func verify(c cid.Cid, data []byte) (*bufpool.Block, error) {
	if sum, err := c.Prefix().Sum(data); err != nil || !sum.Equals(c) {
		return nil, fmt.Errorf("%w: %s", ErrBadBlock, c)
	}
	return bufpool.NewBlock(c, data)
}

// source is a session's stream to one holder.
type source struct {
	session *Session
	ctx     context.Context
	cancel  context.CancelFunc
	helper  bool          // a holder referred to it, and it is asked for nothing else
	wake    chan struct{} // signals the outbox
	heard   moment        // when it last sent bytes or came to owe any

	// The rest needs Session.mu.
	holder   Holder
	ready    bool
	outbox   []*wire.Want
	answered time.Time // when it last finished an answer, or came to owe one
	inFlight []*want   // in the order of the answers
	owed     int       // their bytes
	misses   int       // answers of "missing" in a row
	// cold is set while its last answer was that. Blocks are wanted in runs, so it probably lacks the next too.
	cold      bool
	displaced bool    // it has been ended to make way for a spare
	recent    float64 // bytes delivered, decaying since recentAt
	recentAt  time.Time
}

func newSource(s *Session, h Holder) *source {
	ctx, cancel := context.WithCancel(s.ctx)
	return &source{session: s, holder: h, ctx: ctx, cancel: cancel, wake: make(chan struct{}, 1)}
}

func (src *source) window(now time.Time) float64 {
	return minWindow + src.recent*math.Exp(-float64(now.Sub(src.recentAt))/float64(windowTime))
}

// lagging reports that another holder has beaten it to its next block.
func (src *source) lagging() bool { return len(src.inFlight) > 0 && src.inFlight[0].done }

func (src *source) ask(w *want, now time.Time) {
	if len(src.inFlight) == 0 {
		src.heard.Store(now)
		src.answered = now
	}
	w.asked, w.since = w.asked+1, now
	src.inFlight, src.owed = append(src.inFlight, w), src.owed+w.size
	if n := len(src.outbox); n == 0 || src.outbox[n-1].GetDirect() != w.direct || len(src.outbox[n-1].GetCids()) == wire.MaxWants {
		src.outbox = append(src.outbox, &wire.Want{Direct: w.direct})
	}
	last := src.outbox[len(src.outbox)-1]
	last.Cids = append(last.Cids, w.cid.Bytes())
	select {
	case src.wake <- struct{}{}:
	default:
	}
}

// run uses the holder until it fails, and then hands back what it owed.
func (src *source) run() {
	s := src.session
	stream, routed, err := src.open()
	if err == nil {
		err = src.exchange(stream)
	}
	src.cancel()
	lied := errors.Is(err, ErrBadBlock) || errors.Is(err, wire.ErrMalformed)
	s.mu.Lock()
	id := src.holder.ID
	if lied {
		s.liars = append(s.liars, id)
	}
	s.retire(src)
	// A stream also breaks when its relay dies or is no longer needed, so a holder that
	// has delivered on it gets another. One that is gone then delivers nothing, and is let go.
	delivered := !src.recentAt.IsZero()
	if delivered && !src.helper && !src.displaced {
		s.add(src.holder)
	}
	s.mu.Unlock()
	switch {
	case lied && !routed: // on a route, any of its peers could be to blame
		s.service.cfg.Misbehaved(id, err)
	case s.ctx.Err() == nil:
		s.service.cfg.Log.Debug("lost a holder", "error", err)
	}
}

func (src *source) open() (stream Stream, routed bool, err error) {
	service, h := src.session.service, src.snapshot()
	timeout := dialTimeout
	if src.helper {
		timeout = helperDialTimeout
	} else if len(h.Via) > 0 && !service.cfg.Newer(h.Via[0]) {
		timeout = routeAfter
	}
	ctx, cancel := context.WithTimeout(src.ctx, timeout)
	defer cancel()
	open := &wire.Open{Background: src.session.background, Referred: src.helper}
	stream, err = service.cfg.Open(ctx, h.ID, true)
	if err != nil {
		if route := service.route(src.snapshot()); route != nil { // it may have been found during the dial
			routed = true
			stream, err = service.openRoute(src.ctx, route, open)
		}
	}
	if err != nil {
		return nil, false, err
	}
	open.Shares = !src.session.background && !src.helper && !routed
	if err := wire.Write(stream, open); err != nil {
		return nil, false, errors.Join(err, stream.Reset())
	}
	return stream, routed, nil
}

func (src *source) snapshot() Holder {
	src.session.mu.Lock()
	defer src.session.mu.Unlock()
	return src.holder
}

func (src *source) exchange(stream Stream) error {
	s := src.session
	context.AfterFunc(src.ctx, func() { _ = stream.Reset() })
	s.running.Go(func() {
		defer src.cancel()
		src.send(stream)
	})
	s.mu.Lock()
	src.ready = true
	s.dispatch()
	s.mu.Unlock()

	in := paced{ctx: src.ctx, stream: stream, throttle: s.service.down, background: s.background}
	in.progress = func() { src.heard.Store(time.Now()) }
	r := bufio.NewReaderSize(in, bufferBytes)
	for {
		if err := src.receive(r); err != nil {
			return err
		}
	}
}

func (src *source) send(stream Stream) {
	for {
		select {
		case <-src.ctx.Done():
			return
		case <-src.wake:
		}
		src.session.mu.Lock()
		outbox := src.outbox
		src.outbox = nil
		src.session.mu.Unlock()
		for _, m := range outbox {
			if wire.Write(stream, m) != nil {
				return
			}
		}
	}
}

// receive takes in one answer.
func (src *source) receive(r *bufio.Reader) error {
	s := src.session
	var header wire.Block
	if err := wire.Read(r, &header); err != nil {
		return err
	}
	s.mu.Lock()
	owed := src.inFlight
	s.mu.Unlock()
	if len(owed) == 0 || header.GetMissing() && header.GetSize() > 0 {
		return fmt.Errorf("%w: a block that nobody asked for", wire.ErrMalformed)
	}
	w := owed[0]
	var b *bufpool.Block
	if !header.GetMissing() {
		if err := s.awaitRoom(src.ctx); err != nil {
			return err
		}
		data, err := src.readBlock(r, int(header.GetSize()))
		if err != nil {
			return err
		}
		b, err = verify(w.cid, data)
		if err != nil {
			return err
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	src.inFlight, src.owed = src.inFlight[1:], src.owed-w.size
	src.answered = time.Now()
	switch {
	case b != nil:
		src.misses, src.cold = 0, false
		if s.complete(w, b, src.holder.ID) {
			src.recent, src.recentAt = src.window(src.answered)-minWindow+float64(w.size), src.answered
		}
	case header.GetRefer() != nil && !w.direct:
		s.progress.Store(src.answered)
		s.follow(w, &header)
	default:
		w.lacking = append(w.lacking, src)
		src.misses++
		src.cold = true
		if !src.helper {
			s.lacked = true
			s.makeWayForSpare()
		}
	}
	s.requeue(w)
	if src.helper && src.misses >= maxHelperMisses {
		return errLacksFile
	}
	return nil
}

// readBlock counts every part of a block as progress, so that a slow link is
// not taken for a dead one. An answer of "missing" is no progress.
func (src *source) readBlock(r io.Reader, size int) ([]byte, error) {
	data := bufpool.Get(size)
	for filled := 0; ; {
		n, err := r.Read(data[filled:])
		src.session.progress.Store(src.heard.Load())
		filled += n
		if filled == size {
			return data, nil
		}
		if err != nil {
			return nil, err
		}
	}
}
