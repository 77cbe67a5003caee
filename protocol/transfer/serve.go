package transfer

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/loan"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// Limits on the streams that a peer serves. Each holds at most one block.
const (
	maxStreams        = 256
	maxStreamsPerPeer = 128
	openTimeout       = 10 * time.Second // for the first message
	idleTimeout       = 2 * time.Minute  // for each later one
	writeTimeout      = time.Minute      // for a requester that does not read
)

// bufferBytes gathers small blocks into fewer writes and reads.
const bufferBytes = 64 << 10

// Serve answers one stream until it ends. The caller resets the stream
// afterwards, and when ctx ends.
func (s *Service) Serve(ctx context.Context, from protocol.PeerID, stream Stream) {
	if !s.admit(from) {
		return
	}
	defer s.release(from)

	r := bufio.NewReader(stream)
	var open wire.Open
	err := readWithin(stream, r, &open, openTimeout)
	if err == nil {
		out := paced{ctx: ctx, stream: stream, throttle: s.up, background: open.GetBackground()}
		if len(open.GetRoute()) > 0 {
			err = s.relay(r, out, &open)
		} else {
			err = s.answer(r, out, from, &open)
		}
	}
	if errors.Is(err, wire.ErrMalformed) {
		s.cfg.Misbehaved(from, err)
	}
}

func (s *Service) admit(from protocol.PeerID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.streams >= maxStreams || s.serving[from] >= maxStreamsPerPeer {
		return false
	}
	s.streams++
	s.serving[from]++
	return true
}

func (s *Service) release(from protocol.PeerID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.streams--
	if s.serving[from]--; s.serving[from] == 0 {
		delete(s.serving, from)
	}
}

func readWithin(stream Stream, r *bufio.Reader, m proto.Message, timeout time.Duration) error {
	_ = stream.SetReadDeadline(time.Now().Add(timeout)) // the read reports a dead stream
	return wire.Read(r, m)
}

// answerer sends the blocks that one stream asks for.
type answerer struct {
	*Service
	ctx  context.Context
	to   protocol.PeerID
	open *wire.Open
	w    *bufio.Writer
	buf  []byte
}

func (s *Service) answer(r *bufio.Reader, out paced, to protocol.PeerID, open *wire.Open) error {
	a := answerer{Service: s, ctx: out.ctx, to: to, open: open, w: bufio.NewWriterSize(out, bufferBytes)}
	var want wire.Want
	for {
		if r.Buffered() == 0 {
			if err := a.w.Flush(); err != nil {
				return err
			}
		}
		if err := readWithin(out.stream, r, &want, idleTimeout); err != nil {
			return err
		}
		for _, raw := range want.GetCids() {
			c, err := cid.Cast(raw)
			if err != nil {
				return fmt.Errorf("%w: %w", wire.ErrMalformed, err)
			}
			if err := a.send(c, a.open.GetShares() && !want.GetDirect()); err != nil {
				return err
			}
		}
	}
}

func (a *answerer) send(c cid.Cid, mayRefer bool) error {
	if mayRefer {
		if referral := a.referral(c, a.to); referral != nil {
			return wire.Write(a.w, referral)
		}
	}
	// Nothing may wait in the buffer meanwhile. If the flush fails, so does the answer.
	if a.open.GetReferred() && a.w.Flush() == nil {
		if b := a.arriving(a.ctx, c); b != nil {
			defer loan.Release(b)
			return a.write(c, b.RawData())
		}
	}
	var err error
	if a.buf, err = a.cfg.Blocks.Block(c, a.buf[:0]); err != nil {
		return wire.Write(a.w, &wire.Block{Missing: true})
	}
	return a.write(c, a.buf)
}

func (a *answerer) write(c cid.Cid, data []byte) error {
	if a.open.GetShares() && len(data) >= referFrom {
		defer a.takers.took(c, a.to, len(data))()
	}
	if err := wire.Write(a.w, &wire.Block{Size: uint32(len(data))}); err != nil {
		return err
	}
	if len(data) >= 4*bufferBytes { // an empty buffer lets it pass without a copy, and none of it waits for the next
		if err := a.w.Flush(); err != nil {
			return err
		}
	}
	_, err := a.w.Write(data)
	return err
}

// relay joins a stream to one toward the holder. It dials nobody, so a route
// can only follow connections that exist.
func (s *Service) relay(r *bufio.Reader, out paced, open *wire.Open) error {
	route := open.GetRoute()
	if slices.ContainsFunc(route, func(id []byte) bool { return protocol.PeerID(id) == s.cfg.Self }) {
		return fmt.Errorf("%w: a route with a loop", wire.ErrMalformed)
	}
	ctx, cancel := context.WithTimeout(out.ctx, openTimeout)
	defer cancel()
	next, err := s.cfg.Open(ctx, protocol.PeerID(route[0]), false)
	if err != nil {
		return err
	}
	var wants sync.WaitGroup
	defer wants.Wait()
	defer out.stream.Reset() //nolint:errcheck // ends the goroutine below
	_ = out.stream.SetReadDeadline(time.Time{})
	wants.Go(func() {
		defer next.Reset() //nolint:errcheck // ends the copy of blocks
		if wire.Write(next, &wire.Open{Background: open.GetBackground(), Route: route[1:]}) == nil {
			_, _ = io.Copy(next, r)
		}
	})
	_, err = io.Copy(out, paced{ctx: out.ctx, stream: next, throttle: s.down, background: out.background})
	return errors.Join(err, next.Reset())
}
