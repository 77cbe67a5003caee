package transfer

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/lab/testkit"
	"peerd/protocol"
)

// download has a peer want every block, and holds on to them as a get would.
func (w *world) download(service *Service, from protocol.PeerID) (s *Session, wait func()) {
	s = service.NewSession(false)
	w.t.Cleanup(s.Close)
	for _, c := range w.cids {
		s.Want(c, blockBytes)
	}
	s.Add(Holder{ID: from})
	var receiving sync.WaitGroup
	var got []blocks.Block
	receiving.Go(func() {
		for deadline := time.Now().Add(testkit.Patience); len(got) < len(w.cids) && time.Now().Before(deadline); {
			got = append(got, s.Receive(w.t.Context(), 20*time.Millisecond)...)
		}
	})
	w.t.Cleanup(func() {
		if receiving.Wait(); len(got) != len(w.cids) {
			w.t.Errorf("got %d of %d blocks", len(got), len(w.cids))
		}
	})
	return s, receiving.Wait
}

// busyHolder counts the blocks that it reads.
func (w *world) busyHolder() *atomic.Int32 {
	reads := new(atomic.Int32)
	w.peer(w.t.Context(), "holder", func(c cid.Cid) ([]byte, error) {
		reads.Add(1)
		return w.honest(c)
	}).SetLimits(4<<20, 0)
	return reads
}

func TestACrowdPassesBlocksOnAsTheyArrive(t *testing.T) {
	w := newWorld(t, 30)
	reads := w.busyHolder()
	var waits []func()
	for i := range 8 {
		_, wait := w.download(w.peer(t.Context(), protocol.PeerID(fmt.Sprint(i)), nothing), "holder")
		waits = append(waits, wait)
	}
	for _, wait := range waits {
		wait()
	}
	if reads.Load() > 2*30 {
		t.Errorf("the holder sent %d blocks of a file of 30", reads.Load())
	}
}

func TestAReferralToAUselessPeerCostsOnlyTime(t *testing.T) {
	for _, fault := range []string{"unreachable", "lacks", "stalls", "lies"} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, 12)
			w.busyHolder()
			ctx, end := context.WithCancel(t.Context())
			defer end()
			first := w.peer(ctx, "first", func(c cid.Cid) ([]byte, error) {
				switch fault {
				case "lies":
					return make([]byte, blockBytes), nil
				case "stalls":
					<-ctx.Done()
				}
				return nothing(c)
			})
			s, wait := w.download(first, "holder")
			wait()
			first.mu.Lock()
			delete(first.sharing, s) // its stream stays open, and it has nothing in hand
			first.mu.Unlock()
			if fault == "unreachable" {
				w.mu.Lock()
				w.hidden = "first"
				w.mu.Unlock()
			}
			second, wait := w.download(w.peer(t.Context(), "second", nothing), "holder")
			wait()
			second.Close()
			if _, referred := second.helpers["first"]; !referred || (len(w.offenders) > 0) != (fault == "lies") {
				t.Errorf("referred: %v; offenders: %v", referred, w.offenders)
			}
		})
	}
}
