package inventory

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

// A peer keeps the inventories of up to maxPublishers others, and maxKeptBytes in
// all. Without a publisher's inventory it goes on keeping that one's tombstones.
const (
	maxPublishers = 4096
	maxKeptBytes  = 64 << 20
)

// saveBackoff paces the writes to a disk that refuses them.
var saveBackoff = protocol.Backoff{First: time.Second, Max: time.Minute}

// Config connects a [Keeper] to the rest of its peer. Every field is required.
type Config struct {
	Env    protocol.Env
	Tasks  *task.Group
	Log    *slog.Logger
	Table  catalog.Table
	Signer Signer
	// Peers lists the connected peers.
	Peers func() []protocol.PeerID
	// Saved is told when a publisher's latest inventory is on disk. What that makes void may then be deleted.
	Saved func(publisher peer.ID)
}

// Keeper has the latest inventory of every publisher. Use it only inside the loop.
type Keeper struct {
	cfg  Config
	self peer.ID

	latest     map[peer.ID]*Inventory
	publishers []peer.ID // in order
	bytes      int
	digest     uint64 // the sum of their hashes

	unsaved []peer.ID
	writing task.Mutex // keeps an older inventory from being written over a newer one

	calls *call.Table[wire.InventoryReply]
	// pulling has the peers that are being pulled from, with the latest digest that each has told.
	pulling map[protocol.PeerID]uint64
	// pulled has, for some peers, a digest that they told before this one took all that they have.
	pulled map[protocol.PeerID]uint64
}

// Open reads the inventories that were saved.
func Open(cfg Config) (*Keeper, error) {
	k := &Keeper{
		cfg: cfg, self: peer.ID(cfg.Env.Self), latest: map[peer.ID]*Inventory{},
		calls: call.NewTable[wire.InventoryReply](cfg.Env), pulling: map[protocol.PeerID]uint64{}, pulled: map[protocol.PeerID]uint64{},
	}
	var saved [][]byte
	prefix := ""
	err := cfg.Table.Scan("", ring.End, func(key string, chunk []byte) bool {
		if next := key[:max(len(key)-1, 0)]; next != prefix || len(saved) == 0 {
			prefix, saved = next, append(saved, nil)
		}
		saved[len(saved)-1] = append(saved[len(saved)-1], chunk...)
		return true
	})
	if err != nil {
		return nil, fmt.Errorf("read the inventories: %w", err)
	}
	for _, signed := range saved {
		// One that a crash has cut short does not open. Its predecessor is still there.
		if inv, err := open(signed, cfg.Signer); err == nil && k.wants(inv.head) {
			k.set(inv)
		}
	}
	return k, nil
}

// Of returns a publisher's latest inventory, or nil.
func (k *Keeper) Of(publisher peer.ID) *Inventory { return k.latest[publisher] }

// Digest is the same on peers that have the same inventories, and 0 on one that has none.
func (k *Keeper) Digest() uint64 { return k.digest }

// IsSaved reports whether a publisher's latest inventory is on disk.
func (k *Keeper) IsSaved(publisher peer.ID) bool { return !slices.Contains(k.unsaved, publisher) }

// wants reports whether an inventory is news, and there is room for it.
func (k *Keeper) wants(head *wire.InventoryHead) bool {
	publisher := peer.ID(head.GetPublisher())
	known := k.latest[publisher].headOrNil()
	hasPlace := known != nil || len(k.latest) < maxPublishers
	hasRoom := k.bytes-int(known.GetSize())+int(head.GetSize()) <= maxKeptBytes
	return later(head, known) && (hasPlace && hasRoom || publisher == k.self)
}

func (k *Keeper) set(inv *Inventory) {
	old := k.latest[inv.publisher()]
	if old == nil {
		i, _ := slices.BinarySearch(k.publishers, inv.publisher())
		k.publishers = slices.Insert(k.publishers, i, inv.publisher())
	}
	k.latest[inv.publisher()] = inv
	k.bytes += len(inv.signed) - int(old.headOrNil().GetSize())
	k.digest += inv.Hash() - old.Hash()
}

// Sign makes this peer's next inventory from a [Numbers.Draft] with its subjects.
func (k *Keeper) Sign(t *task.Task, draft *wire.Inventory) (inv *Inventory, err error) {
	draft.Publisher = []byte(k.self)
	// With the date, it usually outranks a forgotten one that only absent peers have.
	draft.Version = max(k.latest[k.self].headOrNil().GetVersion()+1, uint64(max(k.cfg.Env.Wall().UnixMicro(), 0)))
	err = t.OnDisk(func() (err error) {
		inv, err = sign(draft, k.cfg.Signer)
		return err
	})
	return inv, err
}

// Issue saves a result of [Keeper.Sign], and then makes it known. Were it known first,
// a crash could let this peer sign a record with a number that it covers.
func (k *Keeper) Issue(t *task.Task, inv *Inventory) error {
	k.writing.Lock(t)
	defer k.writing.Unlock()
	if !k.wants(inv.head) {
		return errOvertaken
	}
	if err := t.OnDisk(func() error { return k.write(inv) }); err != nil {
		return err
	}
	if !k.wants(inv.head) {
		return errOvertaken
	}
	k.set(inv)
	k.notifyAll()
	k.cfg.Saved(k.self)
	return nil
}

var errOvertaken = errors.New("the network has a later inventory of this peer's")

// adopt takes in an inventory from another peer. It counts at once, since a slow or
// full disk must not keep the peer from refusing what is void.
func (k *Keeper) adopt(inv *Inventory) {
	if !k.wants(inv.head) {
		return
	}
	k.set(inv)
	k.notifyAll()
	if k.IsSaved(inv.publisher()) {
		k.unsaved = append(k.unsaved, inv.publisher())
		k.cfg.Tasks.Go(func(t *task.Task) { k.save(t, inv.publisher()) })
	}
}

// save writes a publisher's latest inventory, and keeps trying.
func (k *Keeper) save(t *task.Task, publisher peer.ID) {
	var pause time.Duration
	for t.Sleep(pause) == nil {
		k.writing.Lock(t)
		inv := k.latest[publisher]
		err := t.OnDisk(func() error { return k.write(inv) })
		k.writing.Unlock()
		switch {
		case err != nil:
			k.cfg.Log.Debug("could not save an inventory; will try again", "publisher", publisher, "error", err)
			pause = saveBackoff.Next(pause)
		case inv == k.latest[publisher]:
			k.unsaved = slices.DeleteFunc(k.unsaved, func(other peer.ID) bool { return other == publisher })
			k.cfg.Saved(publisher)
			return
		}
	}
}

// write stores an inventory, and then deletes its publisher's others. A key is the
// publisher with its length, the inventory's hash, and the number of a chunk. It is for disk work.
func (k *Keeper) write(inv *Inventory) error {
	ofPublisher := string([]byte{byte(len(inv.publisher()))}) + string(inv.publisher())
	prefix := string(binary.BigEndian.AppendUint64([]byte(ofPublisher), inv.Hash()))
	var keys []string
	var values [][]byte
	for chunk := range slices.Chunk(inv.signed, wire.MaxInventoryChunkBytes) {
		keys = append(keys, prefix+string([]byte{byte(len(values))}))
		values = append(values, chunk)
	}
	err := k.cfg.Table.Scan(ofPublisher, ring.Prefixed(ofPublisher).To, func(key string, _ []byte) bool {
		if key[:len(key)-1] != prefix {
			keys, values = append(keys, key), append(values, nil)
		}
		return true
	})
	if err != nil {
		return err
	}
	return k.cfg.Table.Write(keys, values)
}
