package transfer

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/bufpool"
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
			err = s.forward(r, out, from, &open)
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
	s.serving[from]--
	if s.serving[from] == 0 {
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
			defer bufpool.Release(b)
			return a.write(c, b.RawData())
		}
	}
	var err error
	a.buf, err = a.cfg.Blocks.Block(c, a.buf[:0])
	if err != nil {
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
