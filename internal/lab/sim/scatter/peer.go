package scatter

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
	"peerd/protocol/copies"
)

// transferTime is how long a part takes from one peer to another.
const transferTime = 100 * time.Millisecond

var errOverQuota = errors.New("no space")

// simPeer is a [copies.Machine], and its [copies.Storage]. It never restarts, so it saves nothing.
type simPeer struct {
	*world
	id      peer.ID
	env     protocol.Env
	crash   func()
	machine *copies.Machine
	sizes   map[cid.Cid]int64 // of its copies
	kept    int64
}

// join starts an empty peer in some place.
func (w *world) join(place int) (err error) {
	number := w.joined
	w.joined++
	p := &simPeer{world: w, id: peer.ID(w.net.ID(number)), sizes: map[cid.Cid]int64{}}
	p.env, p.crash = w.net.Process(number)
	p.machine, err = copies.NewMachine(p.env, copies.MachineConfig{
		Signer: trusting{}, Storage: p, Saved: func(func([]byte) error) error { return nil },
		Fetch: p.fetch, Peers: w.ids, Candidates: p.candidates,
	})
	if err != nil {
		return err
	}
	p.machine.Set(copies.Settings{RepairAfter: repairAfter, Allowed: func(peer.ID) bool { return true }})
	p.machine.Start()
	w.net.Attach(number, p.machine.Handle)
	w.peers[place] = p
	return nil
}

func (w *world) ids() []peer.ID {
	ids := make([]peer.ID, len(w.peers))
	for i, p := range w.peers {
		ids[i] = p.id
	}
	return ids
}

// fetch always finds a source, since peers are lost one at a time.
func (p *simPeer) fetch(f copies.Fetch, done func(error)) (cancel func()) {
	cancelled := false
	p.env.Clock.After(transferTime, func() {
		more := f.Size - p.sizes[f.Root]
		switch {
		case cancelled:
			done(context.Canceled)
		case p.kept+more > p.capacity:
			done(errOverQuota)
		default:
			p.sizes[f.Root], p.kept, p.lastMove = f.Size, p.kept+more, p.net.Now()
			done(nil)
		}
	})
	return func() { cancelled = true }
}

// candidates finds the peers that have parts of a file, as the DHT does.
func (p *simPeer) candidates(root cid.Cid, found func(peer.ID), done func()) (cancel func()) {
	cancelled := false
	p.env.Clock.After(transferTime, func() {
		if cancelled {
			return
		}
		for _, other := range p.peers {
			if _, held := other.machine.ShareOf(root); held {
				found(other.id)
			}
		}
		done()
	})
	return func() { cancelled = true }
}

func (p *simPeer) File(root cid.Cid) copies.File {
	size, held := p.sizes[root]
	if !held {
		return copies.File{}
	}
	return copies.File{Kind: "copy", Copy: true, Size: size}
}

func (p *simPeer) Release(root cid.Cid) error {
	p.kept, p.lastMove = p.kept-p.sizes[root], p.net.Now()
	delete(p.sizes, root)
	return nil
}

func (p *simPeer) Room() (capacity, kept, used int64) { return p.capacity, p.kept, p.kept }
func (*simPeer) DiskHolds(int64) bool                 { return true }
func (*simPeer) Evict(cid.Cid) error                  { return nil }
func (*simPeer) Save(map[string][]byte) error         { return nil }

// trusting is a [copies.Signer] for peers of which none lies.
type trusting struct{}

func (trusting) Sign([]byte) ([]byte, error)         { return []byte{1}, nil }
func (trusting) Verify(peer.ID, []byte, []byte) bool { return true }
