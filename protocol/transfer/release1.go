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

	"peerd/protocol"
	"peerd/protocol/wire"
)

// Peers of release 1 know no circuits. They reach a holder that cannot be dialled along
// a route: each peer on it opens a stream to the next, and copies the bytes. The holder
// sees only the last of them, so among newer peers nobody asks for a route or serves one.

// routeAfter is how long a dial may take when a peer of release 1 is involved, and a route
// is there to fall back on. It leaves time for a circuit.
const routeAfter = 3 * time.Second

var errNoRoute = errors.New("routes are only for peers of release 1")

// route returns the peers on the way to a holder and then the holder, or nil if none of them may be of release 1.
func (s *Service) route(h Holder) []protocol.PeerID {
	route := append(slices.Clip(h.Via), h.ID)
	if len(h.Via) == 0 || s.allNewer(route) {
		return nil
	}
	return route
}

func (s *Service) allNewer(ids []protocol.PeerID) bool {
	return !slices.ContainsFunc(ids, func(id protocol.PeerID) bool { return !s.cfg.Newer(id) })
}

// openRoute opens a stream to a route's first peer, over a connection that exists, and puts the rest into open.
func (s *Service) openRoute(ctx context.Context, route []protocol.PeerID, open *wire.Open) (Stream, error) {
	for _, id := range route[1:] {
		open.Route = append(open.Route, []byte(id))
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	return s.cfg.Open(ctx, route[0], false)
}

// forward joins a stream to one toward the holder.
func (s *Service) forward(r *bufio.Reader, out paced, from protocol.PeerID, open *wire.Open) error {
	onward := &wire.Open{Background: open.GetBackground()}
	next, err := s.openOnward(out.ctx, from, open.GetRoute(), onward)
	if err != nil {
		return err
	}
	var wants sync.WaitGroup
	defer wants.Wait()
	defer out.stream.Reset() //nolint:errcheck // ends the goroutine below
	_ = out.stream.SetReadDeadline(time.Time{})
	wants.Go(func() {
		defer next.Reset() //nolint:errcheck // ends the copy of blocks
		if wire.Write(next, onward) == nil {
			_, _ = io.Copy(next, r)
		}
	})
	blocks := paced{ctx: out.ctx, stream: next, throttle: s.down, background: out.background}
	_, err = io.Copy(out, io.TeeReader(blocks, relayCounter{s}))
	return errors.Join(err, next.Reset())
}

// relayCounter counts what is written to it as relayed.
type relayCounter struct{ *Service }

func (c relayCounter) Write(p []byte) (int, error) {
	c.cfg.Relayed(len(p))
	return len(p), nil
}

func (s *Service) openOnward(ctx context.Context, from protocol.PeerID, raw [][]byte, onward *wire.Open) (Stream, error) {
	var route []protocol.PeerID
	for _, id := range raw {
		route = append(route, protocol.PeerID(id))
	}
	switch {
	case slices.Contains(route, s.cfg.Self):
		return nil, fmt.Errorf("%w: a route with a loop", wire.ErrMalformed)
	case s.cfg.Newer(from) && s.allNewer(route):
		return nil, errNoRoute
	case !s.cfg.Newer(from) && len(route) > 1 && s.cfg.Newer(route[0]):
		// The next peer would see only newer ones and refuse, but then a circuit leads to the holder.
		dial, cancel := context.WithTimeout(ctx, routeAfter)
		defer cancel()
		if holder, err := s.cfg.Open(dial, route[len(route)-1], true); err == nil {
			return holder, nil
		}
	}
	return s.openRoute(ctx, route, onward)
}
