package waon

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"peerd/internal/lab/sim/memnet"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const step = ring.DefaultStep

// A run draws from separate streams, so that all variants of one seed meet the
// same names, searches and departures.
const (
	workloadStream = iota
	protocolStream
)

// world is one variant under one seed.
type world struct {
	ctx      context.Context
	cfg      Config
	variant  Variant
	net      *memnet.Net
	workload *rand.Rand
	progress func(step int)

	side    int
	peers   []*peer // by cell
	cells   []int   // by the number of every peer so far
	entries []*wire.Entry
}

type peer struct {
	ring    *ring.Ring
	catalog *catalog.Catalog
	crash   func()
}

func newWorld(ctx context.Context, cfg Config, v Variant, seed uint64) *world {
	w := &world{
		ctx: ctx, cfg: cfg, variant: v, workload: rand.New(rand.NewPCG(seed, workloadStream)),
		side: int(math.Ceil(math.Sqrt(float64(cfg.Peers)))), peers: make([]*peer, cfg.Peers),
	}
	w.net = memnet.New(cfg.Peers+int(cfg.Churn*float64(cfg.Peers*cfg.ChurnSteps))+1, rand.New(rand.NewPCG(seed, protocolStream)))
	// However large the lattice, crossing it takes about 60 ms.
	unit := 32 * time.Millisecond / time.Duration(max(w.side, 32))
	w.net.Delay = func(from, to int) time.Duration { return unit * time.Duration(w.distance(from, to)) }
	return w
}

func (w *world) distance(from, to int) int {
	a, b := w.cells[from], w.cells[to]
	x, y := a%w.side-b%w.side, a/w.side-b/w.side
	return max(x, -x) + max(y, -y)
}

// start puts a new peer on a cell. It joins through contact, or founds the ring if that is nil.
func (w *world) start(cell int, contact *peer) error {
	number := len(w.cells)
	w.cells = append(w.cells, cell)
	cfg, p := w.variant.ring, new(peer)
	cfg.Env, p.crash = w.net.Process(number)
	if w.variant.hashed {
		cfg.Position = ring.Hash(cfg.Env.Self)
	}
	p.ring = ring.New(cfg)
	var err error
	p.catalog, err = catalog.New(catalog.Config{
		Ring: p.ring, Table: &catalog.MemoryTable{}, Holders: w.variant.holders,
		Admit: func(*wire.Entry) bool { return true }, // nobody forges here
	})
	if err != nil {
		return err
	}
	w.peers[cell] = p
	w.net.Attach(number, p.catalog.Handle)
	if contact == nil {
		p.ring.Found()
	} else {
		p.ring.Meet(contact.ring.Config().Env.Self)
	}
	return nil
}

func (p *peer) inside() bool {
	if p == nil {
		return false
	}
	_, inside := p.ring.Self()
	return inside
}

// member draws a peer that is on the ring.
func (w *world) member() *peer {
	for {
		if p := w.peers[w.workload.IntN(len(w.peers))]; p.inside() {
			return p
		}
	}
}

// joinsPerStep is by how much of its size the ring grows in a step as it forms.
const joinsPerStep = 0.05

// form has the peers join in random order, and lets their fingers settle.
func (w *world) form() error {
	for n, cell := range w.workload.Perm(len(w.peers)) {
		var contact *peer
		if n > 0 {
			contact = w.member()
		}
		if err := w.start(cell, contact); err != nil {
			return err
		}
		w.net.Run(time.Duration(float64(step) / max(1, joinsPerStep*float64(n))))
		if w.ctx.Err() != nil {
			return w.ctx.Err()
		}
	}
	return w.maintain(settleSteps)
}

// maintain runs steps in which every peer pings its successor and updates all its fingers.
func (w *world) maintain(steps int) error {
	for range steps {
		for _, p := range w.peers {
			p.ring.Hurry()
		}
		w.net.Run(step)
		if w.ctx.Err() != nil {
			break
		}
	}
	return w.ctx.Err()
}

// replace has a random peer leave, and a new one join from its cell.
func (w *world) replace() error {
	cell := w.workload.IntN(len(w.peers))
	old := w.peers[cell]
	w.peers[cell] = nil
	old.catalog.Leave(func() { w.net.After(0, old.crash) })
	for _, p := range w.peers {
		if p.inside() {
			return w.start(cell, w.member())
		}
	}
	return errors.New("the churn has left nobody on the ring; use more peers or less churn")
}

var words = []string{
	"api", "archive", "build", "cache", "client", "config", "data", "docs", "draft", "images", "index", "lib",
	"logs", "main", "model", "net", "notes", "report", "server", "src", "survey", "test", "tools", "util",
}

// makeNames returns the files of one folder: a tree in which a few branches have most.
func (w *world) makeNames() {
	word := func() string { return words[w.workload.IntN(len(words))] }
	folders := []string{"projects"}
	for i := range w.cfg.Names {
		folder := folders[w.workload.IntN(len(folders))]
		if w.workload.IntN(10) == 0 {
			folder += "/" + word()
			folders = append(folders, folder)
		}
		e := &wire.Entry{Record: &wire.Record{Name: fmt.Sprintf("%s/%s%d.txt", folder, word(), i), Publisher: []byte("p"), Sequence: 1}}
		if w.variant.hashed {
			e.Prefix = []byte(ring.Hash(e.GetRecord().GetName()))
		}
		w.entries = append(w.entries, e)
	}
}

// await runs the network until what start began has called done.
func (w *world) await(start func(done func())) error {
	finished := false
	start(func() { finished = true })
	for !finished && w.ctx.Err() == nil {
		w.net.Run(step / 16)
	}
	return w.ctx.Err()
}
