package copies

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

// services is a network of peers that use the API of release 1, with real keys.
type services struct {
	mu    sync.Mutex // guards the peers' files too
	peers map[peer.ID]*servicePeer
}

type servicePeer struct {
	*services
	service *Service
	key     crypto.PrivKey
	id      peer.ID
	files   map[cid.Cid]File
}

func (n *services) start(t *testing.T, seed uint64) *servicePeer {
	p := &servicePeer{services: n, files: map[cid.Cid]File{}}
	p.key, _, _ = crypto.GenerateEd25519Key(testkit.Random(seed, 64))
	p.id, _ = peer.IDFromPrivateKey(p.key)
	var err error
	p.service, err = New(Config{Identity: p.key, Store: p, Net: p, Saved: func(func([]byte) error) error { return nil }})
	testkit.Check(t, err)
	p.service.Set(Settings{RepairAfter: repairAfter, Allowed: func(peer.ID) bool { return true }})
	go p.service.Run(t.Context())
	t.Cleanup(func() { testkit.Check(t, p.service.Close()) })
	n.mu.Lock()
	defer n.mu.Unlock()
	n.peers[p.id] = p
	return p
}

func (p *servicePeer) set(root cid.Cid, f File) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.files[root] = f
	return nil
}

func (p *servicePeer) File(root cid.Cid) File {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.files[root]
}

func (*servicePeer) Room() (capacity, kept, used int64) { return 100 * fileBytes, 0, 0 }

func (*servicePeer) DiskHolds(int64) bool { return true }

func (p *servicePeer) Take(_ context.Context, root cid.Cid, _ int64, _ []peer.ID, _ bool) error {
	return p.set(root, held(false, true))
}

func (p *servicePeer) Release(root cid.Cid) error { return p.set(root, held(false, false)) }

func (p *servicePeer) Evict(root cid.Cid) error { return p.set(root, File{}) }

func (*servicePeer) Save(map[string][]byte) error { return nil }

func (p *servicePeer) Ask(_ context.Context, to peer.ID, request *wire.CopyRequest) (*wire.CopyReply, error) {
	p.mu.Lock()
	other := p.peers[to]
	p.mu.Unlock()
	return other.service.Answer(p.id, request)
}

func (p *servicePeer) Peers() []peer.ID {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Keys(p.peers))
}

func (p *servicePeer) Suspects(_ context.Context, _ cid.Cid, found func(peer.ID)) {
	for _, id := range p.Peers() {
		found(id)
	}
}

func TestTheServiceOfRelease1PublishesRepairsLeavesAndWithdraws(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, root := t.Context(), newRoot(1)
		n := &services{peers: map[peer.ID]*servicePeer{}}
		publisher, leaver := n.start(t, 1), n.start(t, 2)
		s := publisher.service
		testkit.Check(t, publisher.set(root, held(true, false)))
		o, err := s.Publish(ctx, root, 3)
		if err != nil || o.Copies != 2 || !s.Published(root) || s.Short() != 1 || !leaver.service.Counts(root) {
			t.Fatalf("on two peers: %+v, %v", o, err)
		}

		third := n.start(t, 3)
		s.Met(third.id)
		time.Sleep(10 * time.Second)
		if found := third.service.Locate(ctx, root); len(found) != 3 || len(s.Shortfalls()) > 0 {
			t.Fatalf("on three peers, the holders are %v", found)
		}

		fourth := n.start(t, 4)
		handedOver := 0
		d, err := leaver.service.Leave(ctx, func(done, _ int) { handedOver = done })
		if err != nil || d.Files != 1 || handedOver != 1 || leaver.File(root).Copy || !fourth.File(root).Copy {
			t.Fatalf("leaving: %+v, %v", d, err)
		}

		forged := &wire.Manifest{Cid: root.Bytes(), Publisher: []byte(publisher.id), Sequence: 1 << 62}
		forged.Signature, _ = leaver.key.Sign(signed(forged))
		if _, err := third.service.Answer(leaver.id, &wire.CopyRequest{Holdings: []*wire.Holding{{Manifest: forged}}}); !errors.Is(err, errForged) {
			t.Errorf("a forged withdrawal: %v", err)
		}
		if _, err := third.service.Withdraw(ctx, root); !errors.Is(err, ErrNotPublished) {
			t.Errorf("a holder's withdrawal: %v", err)
		}
		unaware, err := s.Withdraw(ctx, root)
		if err != nil || unaware > 0 || third.File(root).Kind != "" || fourth.File(root).Kind != "" {
			t.Errorf("the publisher's withdrawal: %d unaware, %v", unaware, err)
		}
	})
}
