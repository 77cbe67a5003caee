package copies

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"google.golang.org/protobuf/proto"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

const (
	fileBytes   = 1 << 20
	repairAfter = 2 * time.Minute
)

var errUnreachable = errors.New("unreachable")

// world is peers with disks in memory, on the fake clock of synctest.
type world struct {
	t *testing.T

	mu     sync.Mutex // guards the peers' fields too
	rand   *rand.Rand
	peers  []*fake
	loss   float64
	wanted map[cid.Cid]int // absent once a withdrawal has begun
	events map[string]int
	blamed []peer.ID
}

type fake struct {
	*world
	id       peer.ID
	key      crypto.PrivKey
	capacity int64
	files    map[cid.Cid]File
	saved    map[string][]byte
	side     int // of a partition
	lostAt   time.Time
	edit     func(*Config) // applied at each start; it may be nil

	service *Service // nil while it is down
	ctx     context.Context
	cancel  context.CancelFunc
	calls   sync.WaitGroup
}

func newWorld(t *testing.T, seed uint64, peers int) *world {
	w := &world{t: t, rand: rand.New(rand.NewPCG(seed, 0)), wanted: map[cid.Cid]int{}, events: map[string]int{}}
	for range peers {
		w.join(100 * fileBytes)
	}
	t.Cleanup(func() {
		for _, p := range w.peers {
			p.stop()
		}
	})
	return w
}

func (w *world) locked(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *world) intN(n int) (i int) {
	w.locked(func() { i = w.rand.IntN(n) })
	return i
}

func (w *world) join(capacity int64) {
	p := &fake{world: w, capacity: capacity, files: map[cid.Cid]File{}, saved: map[string][]byte{}}
	p.key, _, _ = crypto.GenerateEd25519Key(testkit.Random(uint64(len(w.peers)), 64))
	p.id, _ = peer.IDFromPrivateKey(p.key)
	w.locked(func() { w.peers = append(w.peers, p) })
	p.start()
}

func (p *fake) start() {
	cfg := Config{
		Identity: p.key, Store: p, Net: p, Log: slog.New(slog.DiscardHandler),
		Saved: func(restore func([]byte) error) (err error) {
			for _, value := range p.saved {
				err = errors.Join(err, restore(value))
			}
			return err
		},
		Did:        func(event string) { p.locked(func() { p.events[event]++ }) },
		Misbehaved: func(who peer.ID, _ error) { p.locked(func() { p.blamed = append(p.blamed, who) }) },
	}
	if p.edit != nil {
		p.edit(&cfg)
	}
	s, err := New(cfg)
	testkit.Check(p.t, err)
	s.Set(Settings{RepairAfter: repairAfter, Allowed: func(peer.ID) bool { return true }})
	p.locked(func() {
		p.ctx, p.cancel = context.WithCancel(context.Background())
		p.service = s
		for root, f := range p.files {
			if f.Copy && !slices.ContainsFunc(s.holdings[root], func(h *holding) bool { return h.mine }) {
				p.files[root] = with(f, f.Pinned, false)
			}
		}
	})
	p.calls.Go(func() { s.Run(p.ctx) })
	for _, other := range p.live() {
		other.service.Met(p.id)
	}
}

// stop is a crash: from here on nothing reaches the disk.
func (p *fake) stop() {
	s := p.service
	if s == nil {
		return
	}
	p.locked(func() { p.service = nil })
	p.cancel()
	s.cancel()
	p.calls.Wait()
	_ = s.Close()
}

func (p *fake) destroy() {
	p.stop()
	p.locked(func() { p.lostAt = time.Now() })
}

func (w *world) live() (peers []*fake) {
	w.locked(func() {
		peers = slices.DeleteFunc(slices.Clone(w.peers), func(p *fake) bool { return p.service == nil })
	})
	return peers
}

func (w *world) holders(root cid.Cid) (peers []*fake) {
	w.locked(func() {
		peers = slices.DeleteFunc(slices.Clone(w.peers), func(p *fake) bool { return !p.lostAt.IsZero() || !p.files[root].durable() })
	})
	return peers
}

func (p *fake) publish(n int) cid.Cid {
	var root cid.Cid
	p.locked(func() {
		hash, _ := multihash.Sum(testkit.Bytes(p.rand.Uint64(), 8), multihash.SHA2_256, -1)
		root = cid.NewCidV1(cid.Raw, hash)
		p.files[root], p.wanted[root] = with(File{}, true, false), n
	})
	_, err := p.service.Publish(p.ctx, root, n)
	testkit.Check(p.t, err)
	return root
}

func (p *fake) withdraw(root cid.Cid) (unaware int) {
	p.locked(func() { delete(p.wanted, root) })
	unaware, err := p.service.Withdraw(p.ctx, root)
	testkit.Check(p.t, err)
	p.locked(func() { delete(p.files, root) })
	return unaware
}

func with(f File, pinned, isCopy bool) File {
	f.Pinned, f.Copy, f.Size, f.Kind = pinned, isCopy, fileBytes, "cache"
	if pinned {
		f.Kind = "pinned"
	} else if isCopy {
		f.Kind = "copy"
	}
	return f
}

func (p *fake) File(root cid.Cid) (f File) {
	p.locked(func() { f = p.files[root] })
	return f
}

func (p *fake) Room() (capacity, kept, used int64) {
	p.locked(func() {
		for _, f := range p.files {
			if used += f.Size; f.durable() {
				kept += f.Size
			}
		}
	})
	return p.capacity, kept, used
}

func (*fake) DiskHolds(int64) bool { return true }

func (p *fake) reaches(other *fake) bool {
	return p.service != nil && other.service != nil && p.side == other.side
}

func (p *fake) write(do func() error) (err error) {
	p.locked(func() {
		if err = errUnreachable; p.service != nil {
			err = do()
		}
	})
	return err
}

func (p *fake) Take(ctx context.Context, root cid.Cid, _ int64, _ []peer.ID, _ bool) error {
	if err := p.pause(ctx, 3*time.Second); err != nil {
		return err
	}
	return p.write(func() error {
		if !slices.ContainsFunc(p.peers, func(other *fake) bool { return p.reaches(other) && other.files[root].Kind != "" }) {
			return errUnreachable
		}
		p.files[root] = with(p.files[root], p.files[root].Pinned, true)
		return nil
	})
}

// Release checks the promise: no peer lets go of a copy that is needed. It
// cannot know of a loss of the last few seconds.
func (p *fake) Release(root cid.Cid) error {
	return p.write(func() error {
		f, others := p.files[root], 0
		for _, other := range p.peers {
			if other != p && other.files[root].durable() && (other.lostAt.IsZero() || time.Since(other.lostAt) < longestPatience) {
				others++
			}
		}
		if f.Copy && others < p.wanted[root] {
			p.t.Errorf("a peer released a copy that only %d others have, of %d wanted", others, p.wanted[root])
		}
		if f.Kind != "" {
			p.files[root] = with(f, f.Pinned, false)
		}
		return nil
	})
}

func (p *fake) Evict(root cid.Cid) error {
	return p.write(func() error {
		if !p.files[root].durable() {
			delete(p.files, root)
		}
		return nil
	})
}

func (p *fake) Save(rows map[string][]byte) error {
	return p.write(func() error {
		maps.Copy(p.saved, rows)
		maps.DeleteFunc(p.saved, func(_ string, value []byte) bool { return value == nil })
		return nil
	})
}

func (w *world) pause(ctx context.Context, longest time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(time.Duration(1 + w.intN(int(longest)))):
		return nil
	}
}

// travel carries a message through the wire's own checks, and may lose it.
func (p *fake) travel(ctx context.Context, from, to proto.Message) error {
	if err := p.pause(ctx, 50*time.Millisecond); err != nil {
		return err
	}
	lost := false
	if p.locked(func() { lost = p.rand.Float64() < p.loss }); lost {
		<-ctx.Done()
		return ctx.Err()
	}
	raw, _ := wire.Append(nil, from)
	err := wire.Read(bufio.NewReader(bytes.NewReader(raw)), to)
	if err != nil {
		p.t.Errorf("an honest message was refused: %v", err)
	}
	return err
}

func (p *fake) Ask(ctx context.Context, to peer.ID, sent *wire.CopyRequest) (*wire.CopyReply, error) {
	request, reply := new(wire.CopyRequest), new(wire.CopyReply)
	if err := p.travel(ctx, sent, request); err != nil {
		return nil, err
	}
	var other *fake
	var s *Service
	p.locked(func() {
		if i := slices.IndexFunc(p.peers, func(q *fake) bool { return q.id == to && p.reaches(q) }); i >= 0 {
			other, s = p.peers[i], p.peers[i].service
			other.calls.Add(1)
		}
	})
	if s == nil {
		return nil, errUnreachable
	}
	answer, err := s.Answer(p.id, request)
	if other.calls.Done(); err != nil {
		return nil, err
	}
	return reply, p.travel(ctx, answer, reply)
}

func (p *fake) Peers() (ids []peer.ID) {
	p.locked(func() {
		for _, other := range p.peers {
			if other != p && other.lostAt.IsZero() {
				ids = append(ids, other.id)
			}
		}
	})
	return ids
}

func (p *fake) Suspects(_ context.Context, root cid.Cid, found func(peer.ID)) {
	for _, other := range p.holders(root) {
		found(other.id)
	}
}
