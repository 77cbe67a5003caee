package transfer

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"go.uber.org/goleak"

	"peerd/internal/lab/testkit"
	"peerd/protocol"
	"peerd/protocol/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const blockBytes = 256 << 10

type blockSource func(c cid.Cid) ([]byte, error)

func (s blockSource) Block(c cid.Cid, buf []byte) ([]byte, error) {
	data, err := s(c)
	return append(buf, data...), err
}

type socket struct{ net.Conn }

func (s socket) Reset() error { return s.Close() }

// world is a file's blocks, and peers on loopback sockets.
type world struct {
	t      *testing.T
	cids   []cid.Cid
	blocks map[cid.Cid][]byte

	mu        sync.Mutex
	addrs     map[protocol.PeerID]string
	callers   map[string]protocol.PeerID
	hidden    protocol.PeerID   // nobody can dial it, but connections to it exist
	newer     []protocol.PeerID // all others are of release 1, and take everyone for that
	offenders []protocol.PeerID
}

func newWorld(t *testing.T, blocks int) *world {
	w := &world{t: t, blocks: map[cid.Cid][]byte{}, addrs: map[protocol.PeerID]string{}, callers: map[string]protocol.PeerID{}}
	for i := range blocks {
		data := testkit.Bytes(uint64(i), blockBytes)
		hash, _ := multihash.Sum(data, multihash.SHA2_256, -1)
		c := cid.NewCidV1(cid.Raw, hash)
		w.cids, w.blocks[c] = append(w.cids, c), data
	}
	return w
}

func (w *world) honest(c cid.Cid) ([]byte, error) { return w.blocks[c], nil }

func nothing(cid.Cid) ([]byte, error) { return nil, errors.New("missing") }

// peer starts a peer. Cancelling ctx cuts its streams.
func (w *world) peer(ctx context.Context, id protocol.PeerID, blocks blockSource) *Service {
	s := New(Config{
		Self: id, Blocks: blocks, Log: slog.New(slog.DiscardHandler), Sent: func(int) {}, Received: func(int) {},
		Addrs: func(protocol.PeerID) [][]byte { return nil }, Learn: func(protocol.PeerID, [][]byte) {},
		Open: func(ctx context.Context, to protocol.PeerID, dial bool) (Stream, error) {
			w.mu.Lock()
			defer w.mu.Unlock()
			if dial && to == w.hidden {
				return nil, errors.New("unreachable")
			}
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", w.addrs[to])
			if err == nil {
				w.callers[conn.LocalAddr().String()] = id
			}
			return socket{conn}, err
		},
		Newer: func(other protocol.PeerID) bool {
			return slices.Contains(w.newer, id) && slices.Contains(w.newer, other)
		},
		Misbehaved: func(who protocol.PeerID, _ error) {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.offenders = append(w.offenders, who)
		},
	})
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(w.t, err)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.addrs[id] = l.Addr().String()
	context.AfterFunc(ctx, func() { l.Close() })
	var serving sync.WaitGroup
	w.t.Cleanup(serving.Wait)
	serving.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			serving.Go(func() {
				defer conn.Close()
				defer context.AfterFunc(ctx, func() { conn.Close() })()
				w.mu.Lock()
				from := w.callers[conn.RemoteAddr().String()]
				w.mu.Unlock()
				s.Serve(ctx, from, socket{conn})
			})
		}
	})
	return s
}

func (w *world) session(holders ...protocol.PeerID) *Session {
	s := w.peer(w.t.Context(), "requester", nothing).NewSession(false)
	w.t.Cleanup(s.Close)
	for _, id := range holders {
		s.Add(Holder{ID: id})
	}
	for _, c := range w.cids {
		s.Want(c, blockBytes)
	}
	return s
}

// receive checks that n blocks arrive, each intact and once.
func (w *world) receive(s *Session, n int) {
	w.t.Helper()
	got := map[cid.Cid]bool{}
	for deadline := time.Now().Add(testkit.Patience); len(got) < n; {
		for _, b := range s.Receive(w.t.Context(), 20*time.Millisecond) {
			if got[b.Cid()] || !bytes.Equal(b.RawData(), w.blocks[b.Cid()]) {
				w.t.Fatalf("block %s is wrong or came twice", b.Cid())
			}
			got[b.Cid()] = true
		}
		if time.Now().After(deadline) {
			w.t.Fatalf("got %d of %d blocks", len(got), n)
		}
	}
}

func (w *world) awaitIdle(s *Session) {
	testkit.Eventually(w.t, func() error {
		if s.Receive(w.t.Context(), 0) != nil || s.State().Busy {
			return errors.New("still busy")
		}
		return nil
	})
}

func TestHoldersWithHalfEachSupplyTheWhole(t *testing.T) {
	w := newWorld(t, 40)
	for parity, id := range []protocol.PeerID{"even", "odd"} {
		w.peer(t.Context(), id, func(c cid.Cid) ([]byte, error) {
			if slices.Index(w.cids, c)%2 != parity {
				return nothing(c)
			}
			return w.honest(c)
		})
	}
	s := w.session("even", "odd", "nobody")
	w.receive(s, 40)
	if got := s.State().Delivered; len(got) != 2 {
		t.Errorf("delivered by %v", got)
	}
}

func TestMoreHoldersThanASessionConnectsSupplyAPartEach(t *testing.T) {
	const holders = maxConnected + 6
	w := newWorld(t, holders)
	var ids []protocol.PeerID
	for i := range holders {
		ids = append(ids, protocol.PeerID(fmt.Sprint("holder", i)))
		w.peer(t.Context(), ids[i], func(c cid.Cid) ([]byte, error) {
			if c != w.cids[i] {
				return nothing(c)
			}
			return w.honest(c)
		})
	}
	s := w.session(ids...)
	got := 0
	testkit.Eventually(t, func() error {
		got += len(s.Receive(t.Context(), 20*time.Millisecond))
		if state := s.State(); state.Lacked && !state.Busy { // as a download does that is stuck
			for _, id := range ids {
				s.Add(Holder{ID: id})
			}
		}
		if got < holders {
			return fmt.Errorf("got %d of %d blocks", got, holders)
		}
		return nil
	})
}

func TestAColdHolderIsAskedOnlyForWhatOthersLackAndNowAndThen(t *testing.T) {
	s, now := &Session{}, time.Now()
	warm := &source{ready: true, owed: minWindow / 2}
	cold := &source{ready: true, cold: true, answered: now}
	s.sources = []*source{cold, warm}
	if chosen, _ := s.choose(&want{size: 1}, now); chosen != warm {
		t.Error("the cold holder was chosen for its empty window")
	}
	if chosen, _ := s.choose(&want{size: 1, lacking: []*source{warm}}, now); chosen != cold {
		t.Error("the cold holder was not asked for what the other lacks")
	}
	if chosen, _ := s.choose(&want{size: 1}, now.Add(2*probeEvery)); chosen != cold {
		t.Error("the cold holder was not tried again")
	}
}

func TestHoldersWorkAtTheSameTime(t *testing.T) {
	w := newWorld(t, 40)
	var asked sync.WaitGroup // no holder answers before all have been asked
	ids := []protocol.PeerID{"a", "b", "c"}
	for _, id := range ids {
		asked.Add(1)
		arrive := sync.OnceFunc(asked.Done)
		t.Cleanup(arrive)
		w.peer(t.Context(), id, func(c cid.Cid) ([]byte, error) {
			arrive()
			asked.Wait()
			return w.honest(c)
		})
	}
	w.receive(w.session(ids...), 40)
}

func TestAFaultyHolderCostsOnlyTime(t *testing.T) {
	for _, fault := range []string{"dies", "stalls", "lies"} {
		t.Run(fault, func(t *testing.T) {
			w := newWorld(t, 40)
			ctx, die := context.WithCancel(t.Context())
			defer die()
			var served atomic.Int32
			failed := make(chan struct{})
			w.peer(ctx, "faulty", func(c cid.Cid) ([]byte, error) {
				if n := served.Add(1); n < 4 {
					return w.honest(c)
				} else if n == 4 {
					close(failed)
				}
				switch fault {
				case "lies":
					return make([]byte, blockBytes), nil
				case "dies":
					die()
				}
				<-ctx.Done()
				return nothing(c)
			})
			w.peer(t.Context(), "good", func(c cid.Cid) ([]byte, error) {
				<-failed
				return w.honest(c)
			})
			s := w.session("faulty", "good")
			w.receive(s, 40)
			s.Close()
			if blamed := slices.Contains(w.offenders, "faulty"); blamed != (fault == "lies") {
				t.Errorf("offenders: %v", w.offenders)
			}
		})
	}
}

func TestASessionResumesWithALaterHolderButNeverALiar(t *testing.T) {
	w := newWorld(t, 10)
	w.peer(t.Context(), "liar", func(cid.Cid) ([]byte, error) { return []byte("no"), nil })
	w.peer(t.Context(), "late", w.honest)
	s := w.session("liar")
	w.awaitIdle(s)
	if s.Add(Holder{ID: "liar"}); s.State().Busy {
		t.Error("the liar is in use again")
	}
	s.Add(Holder{ID: "late"})
	w.receive(s, 10)
}

func TestStaleHoldersMakeWayForOneThatHasTheFile(t *testing.T) {
	w := newWorld(t, 2)
	var ids []protocol.PeerID
	for i := range 2 * maxSources {
		ids = append(ids, protocol.PeerID(rune('A'+i)))
		w.peer(t.Context(), ids[i], nothing)
	}
	w.peer(t.Context(), "holder", w.honest)
	s := w.session(ids[:maxSources]...)
	w.awaitIdle(s)
	for _, id := range append(ids[maxSources:], "holder") {
		s.Add(Holder{ID: id})
	}
	w.receive(s, 2)
}

func TestAHolderThatHasDeliveredGetsANewStreamWhenOneBreaks(t *testing.T) {
	w := newWorld(t, 40)
	w.peer(t.Context(), "holder", w.honest)
	requester := w.peer(t.Context(), "requester", nothing)
	open := requester.cfg.Open
	requester.cfg.Open = func(ctx context.Context, to protocol.PeerID, dial bool) (Stream, error) {
		stream, err := open(ctx, to, dial)
		return brittle{stream, io.LimitReader(stream, 10*blockBytes)}, err
	}
	s := requester.NewSession(false)
	defer s.Close()
	s.Add(Holder{ID: "holder"})
	for _, c := range w.cids {
		s.Want(c, blockBytes)
	}
	w.receive(s, 40)
}

// brittle is a stream that ends when its reader does.
type brittle struct {
	Stream
	r io.Reader
}

func (b brittle) Read(p []byte) (int, error) { return b.r.Read(p) }

func TestRelayedBytesWaitForBothLimitsAndLeaveTheBackgroundAlone(t *testing.T) {
	for _, limits := range [][2]int64{{1 << 20, 0}, {0, 1 << 20}, {4 << 20, 1 << 20}} {
		synctest.Test(t, func(t *testing.T) {
			counted := 0
			s := New(Config{Relayed: func(bytes int) { counted += bytes }})
			s.SetLimits(limits[0], limits[1])
			start := time.Now()
			for range 320 {
				testkit.Check(t, s.Relay(t.Context(), 32<<10))
			}
			if took := time.Since(start).Round(time.Second); took != 10*time.Second || counted != 10<<20 || !s.up.busyUntil.Load().IsZero() {
				t.Errorf("under %v, 10 MiB took %v and counted as %d bytes", limits, took, counted)
			}
		})
	}
}

func TestOnlyAGenuineBlockIsDelivered(t *testing.T) {
	w := newWorld(t, 1)
	s := w.session()
	if s.Deliver("x", w.cids[0], []byte("forged")) || !s.Deliver("x", w.cids[0], w.blocks[w.cids[0]]) {
		t.Error("wrong verdict")
	}
	w.receive(s, 1)
}

// On the fake clock of synctest, the rates are exact and cost no time.
func TestThrottleHoldsItsRateAndBackgroundYields(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		th := newThrottle(func(int) {})
		th.set(1 << 20)
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		var moved [2]int
		var senders sync.WaitGroup
		for i := range moved {
			senders.Go(func() {
				for th.pass(ctx, th.chunk(), i == 1) == nil && ctx.Err() == nil {
					moved[i] += th.chunk()
				}
			})
		}
		senders.Wait()
		if total := moved[0] + moved[1]; total < 19<<20 || total > 21<<20 || moved[1] == 0 || moved[1] > total/10 {
			t.Errorf("in 20 s at 1 MiB/s the foreground moved %d bytes and the background %d", moved[0], moved[1])
		}
	})
}

// script is a stream that reads fixed bytes.
type script struct {
	io.Reader
	bytes.Buffer
}

func (s *script) Read(p []byte) (int, error)     { return s.Reader.Read(p) }
func (*script) Reset() error                     { return nil }
func (*script) SetReadDeadline(time.Time) error  { return nil }
func (*script) SetWriteDeadline(time.Time) error { return nil }

func FuzzServeAnswersOnlyWithWellFormedBlocks(f *testing.F) {
	seed, _ := wire.Append(nil, &wire.Open{})
	seed, _ = wire.Append(seed, &wire.Want{Cids: [][]byte{cid.MustParse("bafkqaaa").Bytes()}})
	f.Add(seed)
	s := New(Config{
		Blocks: blockSource(func(cid.Cid) ([]byte, error) { return []byte("abc"), nil }), Sent: func(int) {},
		Open:       func(context.Context, protocol.PeerID, bool) (Stream, error) { return nil, io.EOF },
		Misbehaved: func(protocol.PeerID, error) {},
	})
	f.Fuzz(func(t *testing.T, input []byte) {
		stream := &script{Reader: bytes.NewReader(input)}
		s.Serve(t.Context(), "x", stream)
		var header wire.Block
		if stream.Len() > 0 && (wire.Read(bufio.NewReader(&stream.Buffer), &header) != nil || header.GetSize() != 3) {
			t.Fatalf("answered %v", &header)
		}
	})
}

func TestBlocksLargerThanWantedDoNotPileUp(t *testing.T) {
	w := newWorld(t, maxBacklog/blockBytes+40)
	w.peer(t.Context(), "holder", w.honest)
	s := w.peer(t.Context(), "requester", nothing).NewSession(false)
	defer s.Close()
	s.Add(Holder{ID: "holder"})
	for _, c := range w.cids {
		s.Want(c, 1)
	}
	testkit.Eventually(t, func() error {
		if s.backlog.Load() <= maxBacklog {
			return errors.New("there is still room")
		}
		return nil
	})
	time.Sleep(quietAfter) // a source that goes on has time to show it
	first := len(s.Receive(t.Context(), 0))
	if first != maxBacklog/blockBytes+1 {
		t.Errorf("%d blocks waited", first)
	}
	w.receive(s, len(w.cids)-first)
}
