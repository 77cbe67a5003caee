package catalog

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"peerd/internal/lab/sim/memnet"
	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	step     = ring.DefaultStep
	maxPeers = 64
	forged   = "forged"
)

// world is a ring of catalogs on the in-memory network, and a model of what
// they should hold.
type world struct {
	t      testing.TB
	rng    *rand.Rand
	net    *memnet.Net
	hashed bool
	// patience is that of every catalog that starts; the daemon's unless a test sets another.
	patience time.Duration
	peers    []*simPeer

	loss       float64
	jitter     int  // a message takes up to this many times 5 ms more
	diskJitter int  // a write takes up to this many times 20 ms more
	noDisks    bool // peers start with no Env.Disk, as in programs written for release 1

	sequence uint64
	// Each map has the latest entry for a key: of those sent, and of those
	// whose put has returned.
	sent, stored map[string]*wire.Entry
	busy         int // puts and listings under way
	lost         int // calls of Config.Lost
}

type simPeer struct {
	*Catalog   // nil while it is down
	number     int
	table      *faultyTable
	returning  bool // as Config.Returning
	crash      func()
	side       int // of a partition
	leaving    bool
	busy       int
	diskDelay  time.Duration
	clockShift time.Duration // of its wall clock, from its next start
}

func newWorld(t testing.TB, seed uint64, hashed bool) *world {
	w := &world{t: t, rng: rand.New(rand.NewPCG(seed, 5)), hashed: hashed, patience: Forever, sent: map[string]*wire.Entry{}, stored: map[string]*wire.Entry{}}
	w.net = memnet.New(maxPeers, w.rng)
	w.net.Delay = func(from, to int) time.Duration {
		if from != to && (w.peers[from].side != w.peers[to].side || w.rng.Float64() < w.loss) {
			return -1
		}
		return time.Millisecond + 5*time.Millisecond*time.Duration(w.rng.IntN(w.jitter+1))
	}
	w.net.DiskDelay = func(peer int) time.Duration {
		return w.peers[peer].diskDelay + 20*time.Millisecond*time.Duration(w.rng.IntN(w.diskJitter+1))
	}
	return w
}

// checkWire fails the test if any message breaks the limits of the wire.
func (w *world) checkWire() {
	r := bufio.NewReader(nil)
	w.net.Observe = func(_, _ int, m *wire.Envelope) {
		raw, err := wire.Append(nil, m)
		r.Reset(bytes.NewReader(raw))
		err = errors.Join(err, wire.Read(r, new(wire.Envelope)))
		if err != nil {
			w.t.Fatalf("%v: %.300v", err, m)
		}
	}
}

// grown returns a world whose ring of n peers has settled.
func grown(t *testing.T, seed uint64, n int) *world {
	w := newWorld(t, seed, false)
	w.checkWire()
	for range n {
		w.add()
		w.net.Run(step / 2)
	}
	w.settle()
	return w
}

func (w *world) live() (list []*simPeer) {
	for _, p := range w.peers {
		if p.Catalog != nil && !p.leaving {
			list = append(list, p)
		}
	}
	return list
}

func (w *world) anyPeer() *simPeer {
	live := w.live()
	return live[w.rng.IntN(len(live))]
}

// inOrder returns the members of the ring in its order.
func (w *world) inOrder() []*simPeer {
	members := slices.DeleteFunc(w.live(), func(p *simPeer) bool { return p.aside })
	return slices.SortedFunc(slices.Values(members), func(a, b *simPeer) int {
		if c := strings.Compare(a.position(), b.position()); c != 0 {
			return c
		}
		return a.number - b.number
	})
}

func (p *simPeer) position() string {
	self, _ := p.ring.Self()
	return self.Position
}

func (w *world) add() *simPeer {
	p := &simPeer{number: len(w.peers), table: &faultyTable{}}
	w.peers = append(w.peers, p)
	w.start(p)
	return p
}

// start runs a peer on whatever its table holds, as the daemon does.
func (w *world) start(p *simPeer) {
	others := w.live()
	env, crash := w.net.Process(p.number)
	env.Clock = shiftedClock{env.Clock, p.clockShift}
	if w.noDisks {
		env.Disk = nil
	}
	cfg := ring.Config{Env: env, Balance: ring.Quantiles}
	cfg.Connected = func() (ids []protocol.PeerID) {
		for _, other := range w.live() {
			if other != p {
				ids = append(ids, w.net.ID(other.number))
			}
		}
		return ids
	}
	if w.hashed {
		cfg.Balance, cfg.Position = ring.Fixed, ring.Hash(env.Self)
	}
	c, err := New(Config{
		Ring: ring.New(cfg), Table: p.table, Lost: func() { w.lost++ }, Patience: w.patience, Returning: p.returning, Fault: p.table.fault,
		Admit: func(e *wire.Entry) bool { return string(e.GetRecord().GetSignature()) != forged },
	})
	if err != nil {
		w.t.Fatal(err)
	}
	p.Catalog, p.crash, p.leaving = c, crash, false
	w.net.Attach(p.number, c.Handle)
	if len(w.peers) == 1 {
		c.ring.Found()
	}
	for _, i := range w.rng.Perm(len(others))[:min(3, len(others))] {
		c.ring.Meet(w.net.ID(others[i].number))
	}
}

func (w *world) stop(p *simPeer) {
	if p.Catalog == nil {
		return
	}
	p.crash()
	w.busy -= p.busy
	p.Catalog, p.busy, p.leaving = nil, 0, false
}

func (w *world) leave(p *simPeer) {
	p.leaving = true
	p.Leave(func() { w.net.After(0, func() { w.stop(p) }) })
}

func (w *world) entry(name string, removed bool) *wire.Entry {
	w.sequence++
	e := &wire.Entry{Record: &wire.Record{Name: name, Publisher: []byte("p"), Sequence: w.sequence, Removed: removed}}
	if w.hashed {
		e.Prefix = []byte(ring.Hash(name[:min(len(name), 4)]))
	}
	return e
}

// folder makes entries whose names crowd together, as those of a folder do.
func (w *world) folder(name string, n int) (entries []*wire.Entry) {
	for i := range n {
		entries = append(entries, w.entry(fmt.Sprintf("%s/%d/file%03d", name, i%7, i), false))
	}
	return entries
}

func keepLatest(latest map[string]*wire.Entry, entries []*wire.Entry) {
	for _, e := range entries {
		if e.GetRecord().GetSequence() > latest[Key(e)].GetRecord().GetSequence() {
			latest[Key(e)] = e
		}
	}
}

func (w *world) begin(p *simPeer) (end func()) {
	w.busy, p.busy = w.busy+1, p.busy+1
	return func() { w.busy, p.busy = w.busy-1, p.busy-1 }
}

func (w *world) put(p *simPeer, entries []*wire.Entry, done func(error)) {
	keepLatest(w.sent, entries)
	end := w.begin(p)
	p.Put(entries, func(err error) {
		end()
		if err == nil {
			keepLatest(w.stored, entries)
		}
		done(err)
	})
}

func (w *world) wait() {
	for w.busy > 0 {
		w.net.Run(step / 16)
	}
}

func (w *world) mustPut(entries ...*wire.Entry) {
	w.t.Helper()
	var failure error
	w.put(w.anyPeer(), entries, func(err error) { failure = err })
	w.wait()
	if failure != nil {
		w.t.Fatal(failure)
	}
}

// listing is all the pages of a query.
type listing struct {
	entries []*wire.Entry
	whole   bool
}

func (l listing) names() (names []string) {
	for _, e := range l.entries {
		names = append(names, e.GetRecord().GetName())
	}
	return names
}

func (w *world) list(p *simPeer, q Query, done func(listing)) {
	l, end := listing{whole: true}, w.begin(p)
	var take func(Page)
	take = func(page Page) {
		l.entries, l.whole = append(l.entries, page.Entries...), l.whole && page.Whole
		q.Span = page.Rest
		if q.Span.Empty() {
			end()
			done(l)
		} else {
			p.Read(q, take)
		}
	}
	p.Read(q, take)
}

func (w *world) listNow(p *simPeer, q Query) (got listing) {
	w.list(p, q, func(l listing) { got = l })
	w.wait()
	return got
}

var everything = Query{Span: ring.Span{To: ring.End}}

// judge checks a listing of everything that began when due had been stored.
func (w *world) judge(l listing, due map[string]*wire.Entry) error {
	got, last := map[string]uint64{}, ""
	for _, e := range l.entries {
		key := Key(e)
		if key <= last || w.sent[key] == nil {
			return fmt.Errorf("%q is out of order, or was never put", key)
		}
		got[key], last = e.GetRecord().GetSequence(), key
	}
	if !l.whole {
		return nil
	}
	for _, key := range slices.Sorted(maps.Keys(due)) {
		want := due[key].GetRecord()
		if sequence, listed := got[key]; listed && sequence < want.GetSequence() {
			return fmt.Errorf("%q is back at version %d after %v", key, sequence, want)
		} else if !listed && !want.GetRemoved() && w.sent[key] == due[key] {
			return fmt.Errorf("%q is missing from a listing that passed as whole", key)
		}
	}
	return nil
}

// settled checks all that must hold once the ring has been left alone.
func (w *world) settled() error {
	if i := slices.IndexFunc(w.peers, func(p *simPeer) bool { return p.leaving }); i >= 0 {
		return fmt.Errorf("peer %d has not left", i)
	}
	for _, p := range w.live() {
		if p.aside && p.fault() == nil || p.aside && len(p.claimable()) > 0 {
			return fmt.Errorf("peer %d is aside, faulty: %v, with claims to %q", p.number, p.fault() != nil, p.claimable())
		}
	}
	peers := w.inOrder()
	n, total, heaviest := len(peers), 0, 0
	for i, p := range peers {
		var ahead, behind []protocol.PeerID
		for d := 1; d <= min(n-1, wire.MaxSide); d++ {
			ahead, behind = append(ahead, peers[(i+d)%n].env.Self), append(behind, peers[(i-d+n)%n].env.Self)
		}
		is := func(m ring.Member, id protocol.PeerID) bool { return m.ID == id }
		if !slices.EqualFunc(p.ring.Successors(), ahead, is) || !slices.EqualFunc(p.ring.Predecessors(), behind, is) {
			return fmt.Errorf("peer %d has the wrong peers around it", p.number)
		}
		stats := p.Stats()
		if !stats.Whole || !slices.Equal(p.confirmed, p.ring.Owned()) {
			return fmt.Errorf("peer %d owns %q and has confirmed %q", p.number, p.ring.Owned(), p.confirmed)
		}
		if len(p.claims) > 0 {
			return fmt.Errorf("peer %d still claims %q", p.number, p.claims)
		}
		if absent := p.absent(); len(absent) > 0 {
			return fmt.Errorf("peer %d still waits for %q", p.number, absent)
		}
		backed := p.backed()
		reach := p.ring.Reach(DefaultHolders)
		if due := reach.Without(p.confirmed...); len(p.confirmed) > 0 && !slices.Equal(backed, due) {
			return fmt.Errorf("peer %d backs %q, not %q", p.number, backed, due)
		}
		for _, span := range ring.Everything().Without(reach...) {
			if rows := p.records.summarise(span).rows; rows > 0 {
				return fmt.Errorf("peer %d keeps %d entries of others", p.number, rows)
			}
		}
		for _, span := range p.ring.Owned() {
			for d := 1; d < min(n, DefaultHolders); d++ {
				if backup := peers[(i-d+n)%n]; backup.records.summarise(span) != p.records.summarise(span) {
					return fmt.Errorf("peer %d differs from its backup %d", p.number, backup.number)
				}
			}
		}
		total, heaviest = total+stats.Owned, max(heaviest, stats.Owned)
	}
	if mean := float64(total) / float64(n); !w.hashed && float64(heaviest) > max(1.5*mean, mean+7) {
		return fmt.Errorf("a peer owns %d entries, and the mean is %.1f", heaviest, mean)
	}
	return nil
}

// settle waits for the ring to settle, and checks that it then lists everything.
func (w *world) settle() {
	w.t.Helper()
	w.wait()
	for steps, calm := 0, 0; calm < 3; steps++ {
		w.net.Run(step)
		err := w.settled()
		if err == nil {
			calm++
			continue
		}
		calm = 0
		if steps > 150 {
			w.t.Fatalf("after %d steps: %v\n%s", steps, err, w)
		}
	}
	l := w.listNow(w.anyPeer(), everything)
	if err := w.judge(l, w.stored); err != nil || !l.whole {
		w.t.Fatalf("a settled ring lists %d entries, whole: %v: %v\n%s", len(l.entries), l.whole, err, w)
	}
}

func (w *world) String() string {
	var b strings.Builder
	numbers := func(members []ring.Member) (list []int) {
		for _, m := range members {
			list = append(list, memnet.Number(m.ID))
		}
		return list
	}
	for _, p := range w.inOrder() {
		fmt.Fprintf(&b, "peer %d at %.24q: %+v, ahead %v, behind %v, gap %.24q, claims %.24q\n",
			p.number, p.position(), p.Stats(), numbers(p.ring.Successors()), numbers(p.ring.Predecessors()), p.gap, p.claims)
		for _, id := range p.absent() {
			fmt.Fprintf(&b, "\twaits for peer %d\n", memnet.Number(id))
		}
	}
	return b.String()
}
