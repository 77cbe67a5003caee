// Package usecase is what people ask of a peer: put, remove, list, resolve, search,
// unpin and leave, and the background work that finishes those after a failure.
// [New] assembles all the logic that they need. The daemon and the simulator both
// run it, each on its own [protocol.Env], store and network.
//
// A put or a removal changes three things that no transaction spans: a pin in the
// store, a name in the ledger, and a manifest that asks for copies. So each step is
// written down before it is taken, and a content is in one of these states:
//
//   - intended: a put is on disk, and its content may or may not be pinned yet.
//   - due: its names have changed, and its manifest has yet to follow.
//   - settled: its manifest asks for the most copies that any put claims.
//
// Whatever is intended or due is finished in the background, also after a crash. So
// a put is absent or whole, and never a pin without its name or a name without copies.
//
// Content is withdrawn only while it is locked, and only if nothing claims it then.
// That guards against a removal that overtakes a put of the same content, and
// against one that takes the content from under another name.
package usecase

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/inventory"
	"peerd/internal/names"
	"peerd/internal/ringset"
	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/copies"
	"peerd/protocol/index"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// The rings' instances are part of the wire format, and the tables' names of the disk's.
const (
	orderedInstance, orderedTable = 0, "names"
	hashedInstance, hashedTable   = 1, "keywords"
	ledgerTable                   = "published"
	heldTable                     = "held-names"
	inventoryTable                = "inventories"
)

// Records are not charged to the quota. A peer takes one on each ring for every
// quotaPerRecord bytes of it, and at least leastRecords.
const (
	quotaPerRecord = 2 << 10
	leastRecords   = 1 << 18
)

// stopWait is how long a peer that stops spends on handing its records over.
const stopWait = 3 * time.Second

// Files is what the use cases need of the store.
type Files interface {
	// File and Select answer from memory, inside the loop. Select has a repeatable order,
	// and lists parts too.
	File(root cid.Cid) (file File, held bool)
	Select(wanted func(File) bool) []cid.Cid

	// The rest is called in disk work.
	names.Folders
	IsFolder(ctx context.Context, root cid.Cid) (bool, error)
	// Size is that of a file's content, by its top block. For a folder it is a little more.
	Size(ctx context.Context, root cid.Cid) (int64, error)
	// Unpin ends a pin, and Evict deletes a file if it is only cache. Both fail
	// with fileref.ErrNotFound if it is not held.
	Unpin(root cid.Cid) error
	Evict(root cid.Cid) error
}

// File is how the store holds a file.
type File struct {
	// Name is what it was put under here, if anything.
	Name         string
	Pinned, Copy bool
}

// Config is all that a [Peer] needs of the world.
type Config struct {
	Env protocol.Env
	Log *slog.Logger
	// Table opens a table by its name. A write applies its rows in order, and
	// a crash leaves the first hundred all or none.
	Table  func(name string) catalog.Table
	Signer names.Signer
	Files  Files
	// Capacity is the store's quota, which sets the limit of records.
	Capacity int64
	// Announce makes a file that has just been put known to those who look for it.
	// It calls done inside the loop, once others can find the file. After
	// [AnnounceWait], nobody waits for that any more.
	Announce func(root cid.Cid, done func())
	// [New] fills in the Env and the Log of these two, and the callbacks for names.
	Rings  ringset.Config
	Copies copies.MachineConfig
	// InventoryAfter, unless it is 0, replaces [names.DefaultInventoryAfter]. A simulation lowers it.
	InventoryAfter int
	// InParallel, if set, calls two functions at once and joins their errors. That
	// shortens the start of a peer with many files. A simulation leaves it out.
	InParallel func(a, b func() error) error
}

// Peer is all of one peer's logic for names and durable copies. Use it only inside the loop.
type Peer struct {
	// These are for news of connections, for settings, and for figures.
	Rings           *ringset.Set
	Ordered, Hashed ringset.Place
	Index           *index.Index
	Copies          *copies.Machine
	Names           *names.Service
	Inventories     *inventory.Keeper

	env      protocol.Env
	self     peer.ID
	log      *slog.Logger
	tasks    *task.Group
	closing  *task.Group // has the last steps of Stop, which must not be cancelled with the tasks
	files    Files
	announce func(root cid.Cid, done func())
	ledger   *names.Ledger
	// manifestInventories is given to the copies before there are names, and first used after.
	manifestInventories names.ManifestInventories

	// locks has a content locked while its pin, its names or its manifest change.
	locks      contentLocks
	puts       putOrder
	intake     intake
	leaving    task.Mutex
	unfinished unfinished
	leftovers  leftovers
	// strayCopies are the copies that no holding counts, and that the start could not release.
	strayCopies []cid.Cid
}

// New assembles a peer from what its tables remember, and blocks while it reads
// them. The peer needs [copies.Machine.Set], and is silent until [Peer.Start].
func New(cfg Config) (*Peer, error) {
	p := &Peer{
		env: cfg.Env, self: peer.ID(cfg.Env.Self), log: cfg.Log, tasks: task.NewGroup(cfg.Env), closing: task.NewGroup(cfg.Env),
		files: cfg.Files, announce: cfg.Announce, locks: contentLocks{}, puts: putOrder{},
	}
	var err error
	p.Inventories, err = inventory.Open(inventory.Config{
		Env: cfg.Env, Tasks: p.tasks, Log: cfg.Log, Table: cfg.Table(inventoryTable), Signer: cfg.Copies.Signer,
		Peers: cfg.Rings.Network.Peers, Saved: p.inventorySaved,
	})
	if err != nil {
		return nil, err
	}
	signatures := names.NewSignatures(cfg.Signer)
	if err := p.openProtocols(cfg, signatures); err != nil {
		return nil, err
	}
	p.Names, err = names.New(names.Config{
		Env: cfg.Env, Tasks: p.tasks, Log: cfg.Log, Ordered: p.Ordered, Hashed: p.Hashed,
		Connected: func() bool { return len(cfg.Rings.Network.Peers()) > 0 },
		Published: cfg.Table(ledgerTable), Held: cfg.Table(heldTable), Signatures: signatures,
		Folders: cfg.Files, Copies: p.Copies, Contents: recalled{p},
		Inventories: p.Inventories, InventoryAfter: cmp.Or(cfg.InventoryAfter, names.DefaultInventoryAfter),
	})
	if err != nil {
		return nil, err
	}
	p.ledger, p.manifestInventories.Service = p.Names.Ledger(), p.Names
	return p, nil
}

// openProtocols reads the tables of the rings and of the copies, which grow with the store.
func (p *Peer) openProtocols(cfg Config, signatures *names.Signatures) error {
	if cfg.InParallel == nil {
		return errors.Join(p.openRings(cfg, signatures), p.openCopies(cfg))
	}
	forCopies := cfg // a random source is not safe for concurrent use
	forCopies.Env.Rand = rand.New(rand.NewPCG(cfg.Env.Rand.Uint64(), cfg.Env.Rand.Uint64()))
	return cfg.InParallel(func() error { return p.openRings(cfg, signatures) }, func() error { return p.openCopies(forCopies) })
}

// openRings opens the name ring, and the hashed ring with the keyword index on it.
// A catalog calls back only on a message or a timer, and so only once the peer is whole.
func (p *Peer) openRings(cfg Config, signatures *names.Signatures) (err error) {
	cfg.Rings.Env, cfg.Rings.Log = cfg.Env, cfg.Log
	p.Rings = ringset.New(cfg.Rings)
	limit := int(min(max(cfg.Capacity/quotaPerRecord, leastRecords), catalog.DefaultLimit))
	inventories := names.RingInventories{Keeper: p.Inventories}
	lost := func() {
		if p.Names != nil { // the timers of a peer that failed to open may still fire
			p.Names.RingLostRecords()
		}
	}
	p.Ordered, err = p.Rings.Open(ring.Config{Instance: orderedInstance, Balance: ring.Quantiles}, catalog.Config{
		Table: cfg.Table(orderedTable), Limit: limit, Lost: lost, Inventories: inventories,
		Admit: func(e *wire.Entry) bool { return len(e.GetPrefix()) == 0 && signatures.Verify(e.GetRecord()) },
	})
	if err != nil {
		return err
	}
	p.Hashed, err = p.Rings.Open(ring.Config{Instance: hashedInstance, Position: ring.Hash(cfg.Env.Self)}, catalog.Config{
		Table: cfg.Table(hashedTable), Limit: limit, Lost: lost, Inventories: inventories,
		Admit: func(e *wire.Entry) bool {
			belongs := names.IsInsideEntry(e) || index.Belongs(e)
			return belongs && signatures.Verify(e.GetRecord())
		},
		Stored: func(entries []*wire.Entry) { p.Index.Stored(entries) },
		Settle: func(entries []*wire.Entry, done func()) { p.Index.Settle(entries, done) },
	})
	if err != nil {
		return err
	}
	p.Index = index.New(index.Config{Ring: p.Hashed.Ring, Catalog: p.Hashed.Catalog, Verify: signatures.Verify})
	return nil
}

func (p *Peer) openCopies(cfg Config) (err error) {
	cfg.Copies.Log, cfg.Copies.Inventories = cfg.Log, &p.manifestInventories
	cfg.Copies.Forgotten = func(root cid.Cid, publisher peer.ID) { p.Names.ForgetHeld(root, publisher) }
	cfg.Copies.Recalled = func(root cid.Cid) { p.Names.Recalled(root) }
	cfg.Copies.MergeNames = func(root cid.Cid, publisher peer.ID, heard []*wire.Record, done func([]*wire.Record)) {
		p.Names.MergeNames(root, publisher, heard, func(kept []*wire.Record) {
			if publisher == p.self {
				p.noteFormerNames(root, heard, kept)
			}
			done(kept)
		})
	}
	p.Copies, err = copies.NewMachine(cfg.Env, cfg.Copies)
	if err != nil {
		return err
	}
	for _, root := range cfg.Files.Select(func(f File) bool { return f.Copy }) {
		if p.Copies.Counts(root) {
			continue
		}
		// A crash interrupted its release. A disk that refuses that must not keep the peer from starting.
		if cfg.Copies.Storage.Release(root) != nil {
			p.strayCopies = append(p.strayCopies, root)
		}
	}
	return nil
}

// ID returns the peer's ID. It may be called from anywhere.
func (p *Peer) ID() peer.ID { return p.self }

// Handle takes in a message for the rings, the index, the copies or the inventories.
func (p *Peer) Handle(from protocol.PeerID, m *wire.Envelope) {
	p.Rings.Handle(from, m)
	p.Index.Handle(from, m)
	p.Copies.Handle(from, m)
	p.Inventories.Handle(from, m)
}

// Connected tells the rings and the inventories of a new connection.
func (p *Peer) Connected(id protocol.PeerID) {
	p.Inventories.Connected(id)
	p.Rings.Connected(id)
}

func (p *Peer) inventorySaved(publisher peer.ID) {
	if publisher == p.self {
		p.Names.InventorySaved()
	}
	p.sweep()
}

// sweep deletes what the inventories have made void.
func (p *Peer) sweep() {
	p.Ordered.Catalog.Sweep()
	p.Hashed.Catalog.Sweep()
	// A review goes by the withdrawal to end the pin, and a removal under way waits on it.
	p.Copies.Sweep(func(root cid.Cid) bool { return p.locks[root] != nil || p.Names.AwaitsReview(root) })
}

// Start takes the peer onto the rings, which the first peer of a network founds,
// and begins the background work.
func (p *Peer) Start(first bool) {
	p.Rings.Join(first)
	p.Copies.Start()
	for _, root := range p.strayCopies {
		p.Copies.ReleaseStray(root)
	}
	p.Names.Start()
	if p.Inventories.Digest() != 0 {
		p.sweep() // the last run may not have finished
	}
	p.tasks.Go(p.runUnfinished)
	p.tasks.Go(p.runLeftovers)
}

// Go starts a task, in which the use cases can be called.
func (p *Peer) Go(run func(*task.Task)) *task.Task { return p.tasks.Go(run) }

// Stop fails the use cases under way, saves what is unsaved, and hands the rings'
// records over for a while. The peer must get no message or timer after done.
func (p *Peer) Stop(done func(error)) {
	p.tasks.Stop(func() {
		p.closing.Go(func(t *task.Task) {
			err := t.Do(p.Copies.Close)
			if t.Within(stopWait, func() error { return t.Wait(p.Rings.Leave) }) != nil {
				p.log.Info("stopping before all records were handed over; their backups take over")
			}
			p.Rings.Close()
			done(err)
		})
	})
}

// Kill ends the peer's tasks where they are, as a crash does. No task may call it.
func (p *Peer) Kill() {
	p.tasks.Kill()
	p.closing.Kill()
}

func (p *Peer) pinned(root cid.Cid) bool {
	file, _ := p.files.File(root) // one that is not held is not pinned
	return file.Pinned
}
