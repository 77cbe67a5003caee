package transfer

import (
	"bufio"
	"context"
	"errors"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// routedWorld has a holder at the end of a route, which nobody can dial.
func routedWorld(t *testing.T, newer ...protocol.PeerID) (w *world, near *Service) {
	w = newWorld(t, 4)
	w.hidden, w.newer = "holder", newer
	w.peer(t.Context(), "holder", w.honest)
	w.peer(t.Context(), "far", nothing)
	return w, w.peer(t.Context(), "near", nothing)
}

var alongTheRoute = Holder{ID: "holder", Via: []protocol.PeerID{"near", "far"}}

func TestBlocksComeAlongARouteThatHasAPeerOfRelease1(t *testing.T) {
	for name, newer := range map[string][]protocol.PeerID{
		"all":         nil,
		"the holder":  {"requester", "near", "far"},
		"the nearest": {"requester", "holder"},
		"the last":    {"requester", "near", "holder"},
	} {
		t.Run(name, func(t *testing.T) {
			w, _ := routedWorld(t, newer...)
			s := w.session()
			s.Add(alongTheRoute)
			w.receive(s, 4)
		})
	}
}

func TestANewerPeerFetchesForOneOfRelease1FromTheHolderItself(t *testing.T) {
	w, near := routedWorld(t, "near", "far", "holder")
	open := near.cfg.Open
	w.mu.Lock()
	near.cfg.Open = func(ctx context.Context, to protocol.PeerID, _ bool) (Stream, error) {
		return open(ctx, to, false) // as through a circuit
	}
	w.mu.Unlock()
	s := w.session()
	s.Add(alongTheRoute)
	w.receive(s, 4)
}

// The holder would see only the last peer of the route, and so serve one that it has blocked.
func TestNewerPeersNeitherAskForARouteNorServeOne(t *testing.T) {
	w, _ := routedWorld(t, "requester", "near", "far", "holder")
	s := w.session()
	if route := s.service.route(alongTheRoute); route != nil {
		t.Errorf("it would ask for %q", route)
	}

	stream, err := s.service.cfg.Open(t.Context(), "near", false)
	testkit.Check(t, err)
	defer stream.Reset() //nolint:errcheck // the test is over
	request, openErr := wire.Append(nil, &wire.Open{Route: [][]byte{[]byte("holder")}})
	request, wantErr := wire.Append(request, &wire.Want{Cids: [][]byte{w.cids[0].Bytes()}})
	_, err = stream.Write(request)
	testkit.Check(t, errors.Join(openErr, wantErr, err))
	var answer wire.Block
	if wire.Read(bufio.NewReader(stream), &answer) == nil {
		t.Errorf("it was answered with %v", &answer)
	}
}
