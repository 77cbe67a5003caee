package keyword

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"peerd/internal/lab/sim/memnet"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/index"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// All variants of one seed meet the same ring and the same queries.
const (
	placeStream = iota
	workloadStream
	protocolStream
)

// settleSteps lets the fingers of a ring that has stopped growing become exact.
const settleSteps = 24

// world is one variant under one seed.
type world struct {
	cfg      Config
	variant  Variant
	net      *memnet.Net
	places   *rand.Rand
	workload *rand.Rand
	peers    []*peer // in the order of the ring at the start; a newcomer takes the slot of the peer that it replaces
	demand   []float64
	failed   int
}

type peer struct {
	*index.Index
	number  int
	ring    *ring.Ring
	catalog *catalog.Catalog
	crash   func()
	earlier int // the load of those that had its slot
}

func (p *peer) load() int {
	s := p.Stats()
	return p.earlier + s.Answered + s.Routed
}

func (p *peer) position() string { return p.ring.Config().Position }

func newWorld(cfg Config, v Variant, seed uint64) *world {
	stream := func(which uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, which)) }
	return &world{
		cfg: cfg, variant: v, net: memnet.New(cfg.Peers, stream(protocolStream)),
		places: stream(placeStream), workload: stream(workloadStream), demand: zipf(cfg.Keywords, cfg.Zipf),
	}
}

// step is the daemon's under churn. Otherwise maintenance finds nothing to do, and
// a rarer one halves the time that a run takes.
func (w *world) step() time.Duration {
	if w.cfg.Churn > 0 {
		return ring.DefaultStep
	}
	return 16 * ring.DefaultStep
}

// settings turns the thresholds of a run into rates.
func (w *world) settings() index.Settings {
	run := w.runTime()
	s := index.Settings{
		Active: w.variant != None, Pointers: w.variant == Pointers || w.variant == All, Shedding: w.variant == All,
		HotRate: w.cfg.Hot / run.Seconds(), ChainRate: w.cfg.Chain / run.Seconds(), ShedRate: w.cfg.Shed / run.Seconds(), Interval: run / runIntervals,
	}
	if w.variant == PCache { // peers take replicas, and place none
		s.HotRate = 1e9
	}
	return s
}

// start runs a peer that joins through another, or founds the ring if that is nil.
func (w *world) start(number int, through *peer) (*peer, error) {
	env, crash := w.net.Process(number)
	p := &peer{number: number, crash: crash, ring: ring.New(ring.Config{Env: env, Step: w.step(), Position: ring.Hash(fmt.Sprint(w.places.Uint64()))})}
	var err error
	p.catalog, err = catalog.New(catalog.Config{
		Ring: p.ring, Table: &catalog.MemoryTable{}, Admit: index.Belongs, Stored: func(entries []*wire.Entry) { p.Stored(entries) },
	})
	if err != nil {
		return nil, err
	}
	cfg := index.Config{Ring: p.ring, Catalog: p.catalog, Verify: func(*wire.Record) bool { return true }}
	if w.variant == EAD {
		cfg.Place = func(chain []float32) int { return slices.Index(chain, slices.Max(chain)) }
	}
	p.Index = index.New(cfg)
	p.Set(w.settings())
	w.net.Attach(number, func(from protocol.PeerID, m *wire.Envelope) {
		if m.GetIndex() != nil {
			p.Handle(from, m)
		} else {
			p.catalog.Handle(from, m)
		}
	})
	if through == nil {
		p.ring.Found()
	} else {
		p.ring.Meet(w.net.ID(through.number))
	}
	return p, nil
}

// form grows the ring by a tenth a step, lets it settle, and files one record for each keyword.
func (w *world) form(ctx context.Context) error {
	for n := range w.cfg.Peers {
		var through *peer
		if n > 0 {
			through = w.peers[w.places.IntN(n)]
		}
		p, err := w.start(n, through)
		err = errors.Join(err, ctx.Err())
		if err != nil {
			return err
		}
		w.peers = append(w.peers, p)
		w.net.Run((10 * w.step() / time.Duration(n+10)).Truncate(time.Millisecond))
	}
	for range settleSteps {
		for _, p := range w.peers {
			p.ring.Hurry() // stale fingers would add to the load that the schemes are measured against
		}
		w.net.Run(w.step())
	}
	slices.SortFunc(w.peers, func(a, b *peer) int { return strings.Compare(a.position(), b.position()) })
	var all []*wire.Entry
	for k := range w.cfg.Keywords {
		entries, _ := index.Entries(nil, &wire.Record{Name: word(k), Publisher: []byte("p")}, nil) // it fails only in signing
		all = append(all, entries...)
	}
	failure, done := error(nil), false
	w.peers[0].catalog.Put(all, func(err error) { failure, done = err, true })
	for !done {
		w.net.Run(w.step())
	}
	return failure
}

// word returns the keyword of a rank.
func word(rank int) string { return fmt.Sprint(rank + 1) }

// replace crashes a peer, and starts one with no data at another place.
func (w *world) replace(slot int) error {
	old := w.peers[slot]
	old.crash()
	p, err := w.start(old.number, w.peers[(slot+1)%len(w.peers)])
	if err == nil {
		p.earlier, w.peers[slot] = old.load(), p
	}
	return err
}
