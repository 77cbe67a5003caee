package inventory

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/testkit"
	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/copies"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

type publisher struct {
	Signer
	id peer.ID
}

func newPublisher(t testing.TB, seed byte) publisher {
	key, _, err := crypto.GenerateEd25519Key(rand.NewChaCha8([32]byte{seed}))
	testkit.Check(t, err)
	id, err := peer.IDFromPrivateKey(key)
	testkit.Check(t, err)
	return publisher{copies.KeySigner(key), id}
}

// inventory has the records from 10 to 20 and the manifests from 30 to 40, and lists the even subjects from 2 on.
func (p publisher) inventory(t testing.TB, version uint64, subjects int) *Inventory {
	content := &wire.Inventory{Publisher: []byte(p.id), Version: version, Records: []*wire.Stretch{{First: 10, Last: 20}}}
	content.Manifests = []*wire.Stretch{{First: 30, Last: 40}}
	for i := subjects; i > 0; i-- {
		content.Subjects = append(content.Subjects, uint64(2*i))
	}
	inv, err := sign(content, p)
	testkit.Check(t, err)
	return inv
}

func TestOnlyWhatIsCoveredAndUnlistedIsVoid(t *testing.T) {
	inv := newPublisher(t, 1).inventory(t, 1, 3)
	for _, c := range []struct {
		kind              Kind
		sequence, subject uint64
		void              bool
	}{
		{Records, 9, 1, true}, {Records, 20, 7, true}, {Records, 21, 1, false}, {Records, 15, 4, false},
		{Manifests, 30, 1, true}, {Manifests, 40, 7, true}, {Manifests, 29, 1, false}, {Manifests, 41, 1, false}, {Manifests, 35, 4, false},
	} {
		if inv.Voids(c.kind, c.sequence, c.subject) != c.void {
			t.Errorf("want %+v", c)
		}
	}
}

func TestOnlyItsPublisherCanSignAnInventory(t *testing.T) {
	victim, other := newPublisher(t, 1), newPublisher(t, 2)
	if _, err := sign(&wire.Inventory{Publisher: []byte(victim.id), Version: 1}, other); !errors.Is(err, errForged) {
		t.Errorf("under another's key it opens with %v", err)
	}
}

func FuzzOpen(f *testing.F) {
	p := newPublisher(f, 1)
	genuine := p.inventory(f, 1, 3)
	f.Add(genuine.signed)
	f.Add(genuine.signed[:len(genuine.signed)-1])
	f.Fuzz(func(t *testing.T, signed []byte) {
		if inv, err := open(signed, p); err == nil && inv.publisher() == p.id && inv.Voids(Records, 15, 4) {
			t.Errorf("%x voids what the publisher lists", signed)
		}
	})
}

func TestAStretchEndsWithARunOrALeap(t *testing.T) {
	events := memnet.New(1, rand.New(rand.NewPCG(1, 1)))
	env, _ := events.Process(0)
	n := NewNumbers(env.Clock, nil)
	n.Note(Manifests, 1_000)
	events.Run(time.Hour)
	n.Note(Manifests, 3_601_000)
	n.Note(Manifests, 9_000_000) // the wall clock has stepped ahead
	n = NewNumbers(env.Clock, n.Unsaved())
	n.Note(Manifests, 9_000_010)
	for number, covered := range map[uint64]bool{999: false, 2_000_000: true, 5_000_000: false, 9_000_000: true, 9_000_005: false, 9_000_010: true} {
		if n.Covers(Manifests, number) != covered {
			t.Errorf("%d is covered: %v", number, !covered)
		}
	}
}

// line is peers of which each is connected to the next.
type line struct {
	events  *memnet.Net
	keepers []*Keeper
	loss    *rand.Rand
}

type linePort struct {
	*line
	self protocol.PeerID
}

func (linePort) RTT(protocol.PeerID) time.Duration { return 0 }

func (p linePort) Send(to protocol.PeerID, m *wire.Envelope) {
	if isCall := m.GetInventories().GetCall() != 0; isCall && p.loss.IntN(20) == 0 {
		return
	}
	p.events.After(time.Millisecond, func() { p.keepers[memnet.Number(to)].Handle(p.self, m) })
}

func newLine(t *testing.T, peers int, signer Signer) *line {
	l := &line{events: memnet.New(peers, rand.New(rand.NewPCG(1, 1))), loss: rand.New(rand.NewPCG(2, 2))}
	for i := range peers {
		env, _ := l.events.Process(i)
		env.Net = linePort{l, env.Self}
		tasks := task.NewGroup(env)
		t.Cleanup(tasks.Kill)
		k, err := Open(Config{
			Env: env, Tasks: tasks, Log: slog.New(slog.DiscardHandler), Table: new(catalog.MemoryTable), Signer: signer,
			Peers: func() []protocol.PeerID {
				return []protocol.PeerID{l.events.ID(max(i-1, 0)), l.events.ID(min(i+1, peers-1))}
			},
			Saved: func(peer.ID) {},
		})
		testkit.Check(t, err)
		l.keepers = append(l.keepers, k)
	}
	return l
}

func TestTheLatestInventoryReachesEveryDiskAndReplacesTheOlder(t *testing.T) {
	p := newPublisher(t, 1)
	l := newLine(t, 4, p)
	large, small := p.inventory(t, 1, 30_000), p.inventory(t, 2, 1)
	for _, step := range []struct {
		issued, want *Inventory
		rows         int
	}{{large, large, 4}, {small, small, 1}, {large, small, 1}} {
		l.keepers[0].adopt(step.issued)
		l.events.Run(time.Minute)
		for i, k := range l.keepers {
			restarted, err := Open(k.cfg)
			testkit.Check(t, err)
			rows := 0
			testkit.Check(t, k.cfg.Table.Scan("", ring.End, func(string, []byte) bool {
				rows++
				return true
			}))
			if got := restarted.Of(p.id); got == nil || !bytes.Equal(got.signed, step.want.signed) || rows != step.rows {
				t.Fatalf("peer %d has %v in %d rows, want %v in %d", i, got.headOrNil(), rows, step.want.head, step.rows)
			}
		}
	}
}

func TestAnInventoryThatACrashCutShortLeavesItsPredecessor(t *testing.T) {
	p := newPublisher(t, 1)
	k := newLine(t, 1, p).keepers[0]
	old := p.inventory(t, 1, 1)
	testkit.Check(t, k.write(old))
	whole := k.cfg.Table
	k.cfg.Table = cutShort{whole}
	testkit.Check(t, k.write(p.inventory(t, 2, 30_000)))
	restarted, err := Open(k.cfg)
	testkit.Check(t, err)
	if got := restarted.Of(p.id); got.Hash() != old.Hash() {
		t.Errorf("it has %v, want %v", got.headOrNil(), old.head)
	}
}

// cutShort stores only the first two rows of a write.
type cutShort struct{ catalog.Table }

func (c cutShort) Write(keys []string, values [][]byte) error {
	return c.Table.Write(keys[:2], values[:2])
}
