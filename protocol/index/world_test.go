package index

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"peerd/internal/lab/sim/memnet"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	step     = ring.DefaultStep
	maxPeers = 256
	forged   = "forged"
)

// world is a hashed ring on the in-memory network, and the records that it should find.
type world struct {
	t        testing.TB
	rng      *rand.Rand
	net      *memnet.Net
	settings Settings
	peers    []*testPeer
	loss     float64
	jitter   int // a message takes up to this many times 5 ms more

	records  map[string]*wire.Record // by name
	sequence uint64
	// messages and bytes count those of the index.
	messages, bytes int
}

type testPeer struct {
	*Index // nil once it has crashed
	number int
	crash  func()
	cutOff bool
}

// newWorld returns a settled ring, on which every message is checked against the limits of the wire.
func newWorld(t testing.TB, seed uint64, peers int, settings Settings) *world {
	w := &world{t: t, rng: rand.New(rand.NewPCG(seed, 6)), settings: settings, records: map[string]*wire.Record{}}
	w.net = memnet.New(maxPeers, w.rng)
	w.net.Delay = func(from, to int) time.Duration {
		if from != to && (to >= len(w.peers) || w.peers[from].cutOff || w.peers[to].cutOff || w.rng.Float64() < w.loss) {
			return -1
		}
		return time.Millisecond + 5*time.Millisecond*time.Duration(w.rng.IntN(w.jitter+1))
	}
	reader := bufio.NewReader(nil)
	w.net.Observe = func(_, _ int, m *wire.Envelope) {
		if m.GetIndex() == nil {
			return
		}
		raw, err := wire.Append(nil, m)
		reader.Reset(bytes.NewReader(raw))
		err = errors.Join(err, wire.Read(reader, new(wire.Envelope)))
		if err != nil {
			w.t.Fatalf("%v: %.300v", err, m)
		}
		w.messages, w.bytes = w.messages+1, w.bytes+len(raw)
	}
	for range peers {
		w.add()
		w.net.Run(step / 8)
	}
	w.net.Run(30 * step)
	return w
}

func (w *world) add() *testPeer { return w.addAt(ring.Hash(fmt.Sprint(w.rng.Uint64()))) }

func (w *world) addAt(position string) *testPeer {
	others, p := w.live(), &testPeer{number: len(w.peers)}
	w.peers = append(w.peers, p)
	env, crash := w.net.Process(p.number)
	r := ring.New(ring.Config{Env: env, Position: position})
	genuine := func(r *wire.Record) bool { return string(r.GetSignature()) != forged }
	c, err := catalog.New(catalog.Config{
		Ring: r, Table: &catalog.MemoryTable{}, Admit: func(e *wire.Entry) bool { return genuine(e.GetRecord()) },
		Stored: func(entries []*wire.Entry) { p.Stored(entries) }, Settle: func(entries []*wire.Entry, done func()) { p.Settle(entries, done) },
	})
	if err != nil {
		w.t.Fatal(err)
	}
	p.Index, p.crash = New(Config{Ring: r, Catalog: c, Verify: genuine}), crash
	p.Set(w.settings)
	w.net.Attach(p.number, p.handle)
	if len(others) == 0 {
		r.Found()
	} else {
		r.Meet(others[w.rng.IntN(len(others))].env.Self)
	}
	return p
}

func (p *testPeer) handle(from protocol.PeerID, m *wire.Envelope) {
	p.cfg.Catalog.Handle(from, m)
	p.Handle(from, m)
}

func (w *world) stop(peers ...*testPeer) {
	for _, p := range peers {
		p.crash()
		p.Index = nil
	}
}

func (w *world) live() []*testPeer {
	return w.those(func(p *testPeer) bool { return !p.cutOff })
}

func (w *world) those(keep func(*testPeer) bool) []*testPeer {
	return slices.DeleteFunc(slices.Clone(w.peers), func(p *testPeer) bool { return p.Index == nil || !keep(p) })
}

func (w *world) anyPeer() *testPeer {
	live := w.live()
	return live[w.rng.IntN(len(live))]
}

func (w *world) home(word string) *testPeer {
	return w.those(func(p *testPeer) bool { return !p.cutOff && p.ring.Owns(string(keyOf(word))) })[0]
}

func (w *world) peer(id protocol.PeerID) *testPeer { return w.peers[memnet.Number(id)] }

// before returns the peer that comes so many places before another.
func (w *world) before(p *testPeer, places int) *testPeer {
	return w.peer(p.ring.Predecessors()[places-1].ID)
}

func (w *world) replicas(word string) []*testPeer {
	return w.those(func(p *testPeer) bool { return p.replicas[keyOf(word)] != nil })
}

func (w *world) sum(of func(Stats) int) (sum int) {
	for _, p := range w.live() {
		sum += of(p.Stats())
	}
	return sum
}

func (w *world) await(done *bool) {
	for !*done {
		w.net.Run(time.Millisecond)
	}
}

// publish puts records, replacing those of their names, and returns when the put does.
func (w *world) publish(records ...*wire.Record) {
	w.t.Helper()
	var all []*wire.Entry
	for _, r := range records {
		w.sequence += 2
		r.Publisher, r.Sequence = []byte("p"), w.sequence
		entries, _ := Entries(w.records[r.GetName()], r, func(*wire.Record) error { return nil })
		all, w.records[r.GetName()] = append(all, entries...), r
	}
	for tries := 1; ; tries++ { // the daemon repeats a put too
		var failure error
		done := false
		w.anyPeer().cfg.Catalog.Put(all, func(err error) { failure, done = err, true })
		w.await(&done)
		if failure == nil {
			return
		} else if tries == 3 {
			w.t.Fatal(failure)
		}
	}
}

func (w *world) put(names ...string) {
	w.t.Helper()
	var records []*wire.Record
	for _, name := range names {
		records = append(records, &wire.Record{Name: name})
	}
	w.publish(records...)
}

func (w *world) remove(name string) {
	w.t.Helper()
	w.publish(&wire.Record{Name: name, Tags: w.records[name].GetTags(), Removed: true})
}

func (w *world) start(p *testPeer, q Query, done func(Result)) {
	if _, err := p.Search(q, done); err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) search(p *testPeer, q Query) (got Result) {
	done := false
	w.start(p, q, func(r Result) { got, done = r, true })
	w.await(&done)
	return got
}

func names(r Result) (list []string) {
	for _, record := range r.Records {
		list = append(list, record.GetName())
	}
	return list
}

// scan answers a query from the model. It knows only lower-case words between slashes, spaces and dots.
func (w *world) scan(q Query) (found []string) {
	for name, r := range w.records {
		has := strings.FieldsFunc(name+" "+strings.Join(r.GetTags(), " "), func(r rune) bool { return strings.ContainsRune("/ .", r) })
		asked := strings.Fields(q.Text)
		lacking := slices.DeleteFunc(slices.Clone(asked), func(word string) bool { return slices.Contains(has, word) })
		if !r.GetRemoved() && (len(lacking) == 0 || q.Any && len(lacking) < len(asked)) &&
			r.GetSize() >= q.MinSize && (q.BelowSize == 0 || r.GetSize() < q.BelowSize) &&
			(len(q.Extensions) == 0 || strings.HasSuffix(name, "."+q.Extensions[0])) {
			found = append(found, name)
		}
	}
	slices.Sort(found)
	return found
}

// check compares a search with the model, and its limited form with the start of the whole.
func (w *world) check(p *testPeer, q Query) {
	w.t.Helper()
	limit := q.Limit
	q.Limit = 0
	all, want := w.search(p, q), w.scan(q)
	if got := slices.Sorted(slices.Values(names(all))); !all.Whole || all.Total != len(want) || !slices.Equal(got, want) {
		w.t.Fatalf("%+v on peer %d: whole %v, total %d, %d names where %d are due:\n%.300s\n%.300s", q, p.number, all.Whole, all.Total, len(got), len(want), fmt.Sprint(got), fmt.Sprint(want))
	}
	q.Limit = limit
	if limit > 0 {
		top := w.search(p, q)
		if !top.Whole || top.Total != len(want) || !slices.Equal(names(top), names(all)[:min(limit, len(want))]) {
			w.t.Fatalf("%+v on peer %d: whole %v, total %d of %d, %.300s", q, p.number, top.Whole, top.Total, len(want), fmt.Sprint(names(top)))
		}
	}
}

// flood has random peers search, so many times a second, in the background until stop is called.
func (w *world) flood(perSecond int, text func() string, done func(Result)) (stop func()) {
	stopped := false
	var next func()
	next = func() {
		if !stopped {
			w.start(w.anyPeer(), Query{Text: text(), Limit: 5}, done)
			w.net.After(time.Second/time.Duration(perSecond), next)
		}
	}
	next()
	return func() { stopped = true }
}

func (w *world) floodWord(perSecond int, word string) (stop func()) {
	return w.flood(perSecond, func() string { return word }, func(Result) {})
}

// busiest returns the highest load that a peer has while some time passes.
func (w *world) busiest(d time.Duration) (most int) {
	load := func(p *testPeer) int { return p.Stats().Answered + p.Stats().Routed }
	before := map[*testPeer]int{}
	for _, p := range w.live() {
		before[p] = load(p)
	}
	w.net.Run(d)
	for p, n := range before {
		most = max(most, load(p)-n)
	}
	return most
}

func numbered(format string, n int) (list []string) {
	for i := range n {
		list = append(list, fmt.Sprintf(format, i))
	}
	return list
}
