package inventory

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	// maxPulls bounds the peers that are pulled from at once, and so the memory for
	// inventories on their way. A peer that is passed over tells its digest again.
	maxPulls = 8
	// maxPulled bounds the peers whose digests are remembered.
	maxPulled = 1024
	// pullWait keeps a peer that answers ever so slowly from holding a place for good.
	pullWait = 5 * time.Minute
)

// waits lie between the repeats of a call. They grow, since a chunk may take long on a slow link.
var waits = []time.Duration{250 * time.Millisecond, 500 * time.Millisecond, time.Second, 2 * time.Second, 4 * time.Second}

var (
	// ErrSilent means that a peer did not answer, as one of release 1 never does.
	ErrSilent   = errors.New("no answer about inventories")
	errReplaced = errors.New("an inventory was replaced while it was being read")
)

func envelope(m *wire.Inventories) *wire.Envelope {
	return &wire.Envelope{Body: &wire.Envelope_Inventories{Inventories: m}}
}

// Connected tells a peer what this one has, if it has anything.
func (k *Keeper) Connected(id protocol.PeerID) {
	if k.digest != 0 {
		k.cfg.Env.Net.Send(id, envelope(&wire.Inventories{Body: &wire.Inventories_Notice{Notice: k.digest}}))
	}
}

func (k *Keeper) notifyAll() {
	for _, id := range k.cfg.Peers() {
		k.Connected(id)
	}
}

// Handle takes in a message. It ignores those of other protocols.
func (k *Keeper) Handle(from protocol.PeerID, e *wire.Envelope) {
	m := e.GetInventories()
	answer := func(reply *wire.InventoryReply) {
		k.cfg.Env.Net.Send(from, envelope(&wire.Inventories{Call: m.GetCall(), Body: &wire.Inventories_Reply{Reply: reply}}))
	}
	switch b := m.GetBody().(type) {
	case *wire.Inventories_Notice:
		k.CaughtUp(from, b.Notice)
	case *wire.Inventories_ListAfter:
		answer(k.list(peer.ID(b.ListAfter)))
	case *wire.Inventories_Read:
		answer(k.chunk(b.Read))
	case *wire.Inventories_Reply:
		k.calls.Answer(from, m.GetCall(), b.Reply)
	}
}

func (k *Keeper) list(after peer.ID) *wire.InventoryReply {
	reply := new(wire.InventoryReply)
	start, _ := slices.BinarySearch(k.publishers, after+"\x00")
	for _, publisher := range k.publishers[start:min(start+wire.MaxInventoryHeads, len(k.publishers))] {
		reply.Heads = append(reply.Heads, k.latest[publisher].head)
	}
	return reply
}

func (k *Keeper) chunk(read *wire.InventoryRead) *wire.InventoryReply {
	inv := k.latest[peer.ID(read.GetHead().GetPublisher())]
	if inv == nil || inv.Hash() != read.GetHead().GetHash() {
		return &wire.InventoryReply{}
	}
	rest := inv.signed[min(read.GetOffset(), inv.head.GetSize()):]
	return &wire.InventoryReply{Chunk: rest[:min(len(rest), wire.MaxInventoryChunkBytes)]}
}

// CaughtUp reports whether this peer has all that another had with some digest. If
// not, it sets about getting that.
func (k *Keeper) CaughtUp(with protocol.PeerID, digest uint64) bool {
	if digest == 0 || digest == k.digest || digest == k.pulled[with] {
		return true
	}
	_, underWay := k.pulling[with]
	if !underWay && len(k.pulling) >= maxPulls {
		return false
	}
	k.pulling[with] = digest
	if !underWay {
		k.cfg.Tasks.Go(func(t *task.Task) { k.catchUp(t, with) })
	}
	return false
}

// catchUp pulls from a peer, and again if that has told of a change meanwhile.
func (k *Keeper) catchUp(t *task.Task, with protocol.PeerID) {
	defer delete(k.pulling, with)
	err := t.Within(pullWait, func() error {
		for k.pulled[with] != k.pulling[with] {
			digest := k.pulling[with]
			if err := k.pull(t, with); err != nil {
				return err
			}
			if len(k.pulled) >= maxPulled {
				clear(k.pulled)
			}
			k.pulled[with] = digest
		}
		return nil
	})
	if err != nil {
		k.cfg.Log.Debug("could not get a peer's inventories", "peer", peer.ID(with), "error", err)
	}
}

// Pull takes from a peer the inventories that are news.
func (k *Keeper) Pull(t *task.Task, from protocol.PeerID) error {
	return t.Within(pullWait, func() error { return k.pull(t, from) })
}

func (k *Keeper) pull(t *task.Task, from protocol.PeerID) error {
	var after []byte
	for {
		page, err := k.ask(t, from, &wire.Inventories{Body: &wire.Inventories_ListAfter{ListAfter: after}})
		if err != nil {
			return err
		}
		heads := page.GetHeads()
		if err := k.readAll(t, from, heads); err != nil || len(heads) < wire.MaxInventoryHeads {
			return err
		}
		after = heads[len(heads)-1].GetPublisher()
	}
}

func (k *Keeper) readAll(t *task.Task, from protocol.PeerID, heads []*wire.InventoryHead) error {
	for _, head := range heads {
		if err := k.read(t, from, head); err != nil {
			return fmt.Errorf("the inventory of %s: %w", peer.ID(head.GetPublisher()), err)
		}
	}
	return nil
}

// read gets an inventory if it is news. It stops as soon as another peer has been quicker.
func (k *Keeper) read(t *task.Task, from protocol.PeerID, head *wire.InventoryHead) error {
	var signed []byte
	for len(signed) < int(head.GetSize()) && k.wants(head) {
		reply, err := k.ask(t, from, &wire.Inventories{Body: &wire.Inventories_Read{Read: &wire.InventoryRead{Head: head, Offset: uint32(len(signed))}}})
		if err != nil {
			return err
		}
		if len(reply.GetChunk()) == 0 {
			return errReplaced
		}
		signed = append(signed, reply.GetChunk()...)
	}
	if !k.wants(head) {
		return nil
	}
	var inv *Inventory
	verify := func() (err error) {
		inv, err = open(signed, k.cfg.Signer)
		return err
	}
	var err error
	if len(signed) <= wire.MaxInventoryChunkBytes {
		err = verify() // it takes less than a millisecond
	} else {
		err = t.OnDisk(verify)
	}
	if err == nil {
		k.adopt(inv)
	}
	return err
}

func (k *Keeper) ask(t *task.Task, to protocol.PeerID, m *wire.Inventories) (*wire.InventoryReply, error) {
	reply, err := task.Await(t, func(done func(*wire.InventoryReply)) {
		k.calls.Go(to, waits, func(number uint64) *wire.Envelope {
			m.Call = number
			return envelope(m)
		}, done)
	})
	if err == nil && reply == nil {
		err = ErrSilent
	}
	return reply, err
}
