package copies

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"hash"
	"hash/fnv"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/lab/testkit"
	"peerd/protocol"
	"peerd/protocol/wire"
)

const (
	fileBytes   = 1 << 20
	repairAfter = 2 * time.Minute
	maxPeers    = 64
	slowSync    = 2 * time.Second
)

var (
	errUnreachable = errors.New("unreachable")
	errDiskFull    = errors.New("no space")
)

// world is peers with modelled disks, on memnet.
type world struct {
	t     testing.TB
	net   *memnet.Net
	rand  *rand.Rand
	peers []*testPeer

	// lossy has messages lost, repeated and held back. slowestFetch bounds a fetch.
	lossy        bool
	slowestFetch time.Duration
	// refusals has the sender of a message to a stopped peer told so, as by a refused dial.
	refusals bool

	wanted   map[cid.Cid]int // absent once a withdrawal has begun
	losses   []loss
	events   map[string]int
	blamed   []peer.ID
	messages int
	trace    hash.Hash64 // of every message, with its time
	reader   *bufio.Reader
}

// loss is a disk that is no more.
type loss struct {
	at    time.Time
	files map[cid.Cid]File
}

type testPeer struct {
	*world
	number   int
	id       peer.ID
	capacity int64
	files    map[cid.Cid]File
	saved    map[string][]byte
	saves    int

	side       int  // of a partition
	deaf       bool // it can send, and receives nothing
	slow, full bool
	destroyed  bool
	diskLosses int
	edit       func(*MachineConfig) // applied at each start; it may be nil

	machine *Machine // nil while it is down
	env     protocol.Env
	crash   func()
}

func newWorld(t testing.TB, seed uint64, peers int) *world {
	rng := rand.New(rand.NewPCG(seed, 0))
	w := &world{
		t: t, net: memnet.New(maxPeers, rng), rand: rng, slowestFetch: 3 * time.Second,
		wanted: map[cid.Cid]int{}, events: map[string]int{}, trace: fnv.New64a(), reader: bufio.NewReader(nil),
	}
	w.net.Delay = w.delay
	w.net.DiskDelay = func(number int) time.Duration {
		if w.peers[number].slow {
			return slowSync
		}
		return time.Duration(2+rng.IntN(4)) * time.Millisecond
	}
	for range peers {
		w.join(100 * fileBytes)
	}
	return w
}

func (w *world) delay(from, to int) time.Duration {
	if to >= len(w.peers) {
		return -1
	}
	sender, receiver := w.peers[from], w.peers[to]
	if sender.side != receiver.side || receiver.deaf {
		return -1
	}
	if m := sender.machine; w.refusals && receiver.machine == nil {
		sender.env.Clock.After(5*time.Millisecond, func() { m.Unreachable(receiver.id) })
	}
	if w.lossy {
		switch w.rand.IntN(20) {
		case 0, 1, 2, 3:
			return -1
		case 4, 5:
			return time.Duration(1+w.rand.IntN(20)) * time.Second
		}
	}
	return time.Duration(1+w.rand.IntN(10)) * 5 * time.Millisecond
}

// checkedTransport carries each message through the wire's own checks, and may repeat it.
type checkedTransport struct {
	protocol.Transport
	w *world
}

func (c checkedTransport) Send(to protocol.PeerID, sent *wire.Envelope) {
	w := c.w
	raw, err := wire.Append(nil, sent)
	testkit.Check(w.t, err)
	received := new(wire.Envelope)
	w.reader.Reset(bytes.NewReader(raw))
	if err := wire.Read(w.reader, received); err != nil {
		w.t.Fatalf("an honest message was refused: %v", err)
	}
	w.messages++
	now, _ := w.net.Now().UTC().AppendBinary([]byte(to))
	w.trace.Write(append(now, raw...))
	c.Transport.Send(to, received)
	if w.lossy && w.rand.IntN(10) == 0 {
		c.Transport.Send(to, received)
	}
}

// hashSigner stands in for Ed25519, which would take most of the tests' time.
type hashSigner peer.ID

func (s hashSigner) Sign(data []byte) ([]byte, error) {
	h := fnv.New64a()
	h.Write([]byte(s))
	h.Write(data)
	return h.Sum(nil), nil
}

func (hashSigner) Verify(publisher peer.ID, data, signature []byte) bool {
	genuine, _ := hashSigner(publisher).Sign(data)
	return bytes.Equal(signature, genuine)
}

func (w *world) join(capacity int64) *testPeer {
	number := len(w.peers)
	p := &testPeer{
		world: w, number: number, id: peer.ID(w.net.ID(number)), capacity: capacity,
		files: map[cid.Cid]File{}, saved: map[string][]byte{},
	}
	w.peers = append(w.peers, p)
	p.start()
	return p
}

func (p *testPeer) start() {
	p.env, p.crash = p.net.Process(p.number)
	p.env.Net = checkedTransport{p.env.Net, p.world}
	cfg := MachineConfig{
		Signer: hashSigner(p.id), Storage: p, Saved: p.restore, Fetch: p.fetch, Peers: p.known, Candidates: p.candidates,
		Did:        func(event string) { p.events[event]++ },
		Misbehaved: func(who peer.ID, _ error) { p.blamed = append(p.blamed, who) },
	}
	p.keepNames(&cfg, func(heard []*wire.Record) []*wire.Record { return heard })
	if p.edit != nil {
		p.edit(&cfg)
	}
	m, err := NewMachine(p.env, cfg)
	testkit.Check(p.t, err)
	for root, f := range p.files {
		if f.Copy && !m.Counts(root) { // a crash interrupted its release
			p.files[root] = held(f.Pinned, false)
		}
	}
	m.Set(Settings{RepairAfter: repairAfter, Allowed: func(peer.ID) bool { return true }})
	m.Start()
	p.machine = m
	p.net.Attach(p.number, m.Handle)
	for _, other := range p.live() {
		if other != p && p.reaches(other) {
			other.machine.Met(p.id)
		}
	}
}

// keepNames has name records merged on the peer's disk.
func (p *testPeer) keepNames(cfg *MachineConfig, merge func(heard []*wire.Record) []*wire.Record) {
	cfg.MergeNames = func(_ cid.Cid, _ peer.ID, heard []*wire.Record, done func([]*wire.Record)) {
		p.env.OnDisk(func() error { return nil }, func(error) { done(merge(heard)) })
	}
}

func (p *testPeer) restore(restore func([]byte) error) (err error) {
	for _, key := range slices.Sorted(maps.Keys(p.saved)) {
		err = errors.Join(err, restore(p.saved[key]))
	}
	return err
}

// stop is a crash: from here on nothing reaches the disk.
func (p *testPeer) stop() {
	if p.machine != nil {
		p.crash()
		p.machine = nil
	}
}

func (p *testPeer) restartWith(edit func(*MachineConfig)) {
	p.stop()
	p.edit = edit
	p.start()
}

// loseDisk stops a peer, which keeps nothing but its identity.
func (p *testPeer) loseDisk() {
	p.stop()
	p.losses = append(p.losses, loss{p.net.Now(), p.files})
	p.files, p.saved = map[cid.Cid]File{}, map[string][]byte{}
	p.diskLosses++
}

func (p *testPeer) destroy() {
	p.loseDisk()
	p.destroyed = true
}

func (w *world) heal() {
	w.lossy = false
	for _, p := range w.peers {
		p.side, p.slow, p.deaf = 0, false, false
	}
	for _, p := range w.peers {
		if p.machine == nil && !p.destroyed {
			p.start()
		}
	}
}

func (w *world) where(matches func(*testPeer) bool) []*testPeer {
	return slices.DeleteFunc(slices.Clone(w.peers), func(p *testPeer) bool { return !matches(p) })
}

func (w *world) live() []*testPeer {
	return w.where(func(p *testPeer) bool { return p.machine != nil })
}

func (w *world) holders(root cid.Cid) []*testPeer {
	return w.where(func(p *testPeer) bool { return p.files[root].durable() })
}

// copyHolder returns a holder that is not the publisher.
func (w *world) copyHolder(root cid.Cid) *testPeer {
	return w.where(func(p *testPeer) bool { return p.files[root].Copy })[0]
}

func (w *world) wantCopies(root cid.Cid, n int) {
	w.t.Helper()
	if got := len(w.holders(root)); got != n {
		w.t.Errorf("%d durable copies, want %d", got, n)
	}
}

// runUntil lets time pass until a condition holds, and returns how much did.
func (w *world) runUntil(what string, holds func() bool) time.Duration {
	w.t.Helper()
	began := w.net.Now()
	for !holds() {
		if w.net.Now().Sub(began) > time.Hour {
			w.t.Fatalf("waited an hour for %s", what)
		}
		w.net.Run(5 * time.Millisecond)
	}
	return w.net.Now().Sub(began)
}

// result runs an operation to its end, and checks that it calls done once, and later.
func result[T any](w *world, start func(done func(T, error))) (value T, err error) {
	w.t.Helper()
	returned, ended := false, false
	start(func(v T, e error) {
		if ended || !returned {
			w.t.Error("done was called twice, or too soon")
		}
		value, err, ended = v, e, true
	})
	returned = true
	w.runUntil("an operation", func() bool { return ended })
	return value, err
}

func must[T any](w *world, start func(done func(T, error))) T {
	w.t.Helper()
	value, err := result(w, start)
	testkit.Check(w.t, err)
	return value
}

func newRoot(number uint64) cid.Cid {
	sum, _ := multihash.Sum(testkit.Bytes(number, 8), multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.Raw, sum)
}

// pin gives a peer a new file, which is to have n copies.
func (p *testPeer) pin(n int) cid.Cid {
	root := newRoot(p.rand.Uint64())
	p.files[root], p.wanted[root] = held(true, false), n
	return root
}

func (p *testPeer) place(root cid.Cid, n int) Outcome {
	return must(p.world, func(done func(Outcome, error)) { p.machine.Publish(root, n, done) })
}

func (p *testPeer) publish(n int) cid.Cid {
	root := p.pin(n)
	p.place(root, n)
	return root
}

func (p *testPeer) declare(root cid.Cid, n int) {
	must(p.world, func(done func(bool, error)) { p.machine.Declare(root, n, func(err error) { done(true, err) }) })
}

func (p *testPeer) withdraw(root cid.Cid) (unaware int) {
	delete(p.wanted, root)
	unaware = must(p.world, func(done func(int, error)) { p.machine.Withdraw(root, done) })
	p.dropPin(root)
	return unaware
}

func (p *testPeer) dropPin(root cid.Cid) {
	if !p.files[root].Copy {
		delete(p.files, root)
	}
}

// unpin returns the disk work that turns a pin into cache.
func (p *testPeer) unpin(root cid.Cid) func() error {
	return func() error {
		p.files[root] = held(false, p.files[root].Copy)
		return nil
	}
}

func (p *testPeer) leave() Departure {
	return must(p.world, func(done func(Departure, error)) { p.machine.Leave(func(int, int) {}, done) })
}

func held(pinned, isCopy bool) File {
	f := File{Pinned: pinned, Copy: isCopy, Size: fileBytes, Kind: "cache"}
	if pinned {
		f.Kind = "pinned"
	} else if isCopy {
		f.Kind = "copy"
	}
	return f
}

func (p *testPeer) File(root cid.Cid) File { return p.files[root] }

func (p *testPeer) Room() (capacity, kept, used int64) {
	for _, f := range p.files {
		used += f.Size
		if f.durable() {
			kept += f.Size
		}
	}
	return p.capacity, kept, used
}

func (p *testPeer) DiskHolds(int64) bool { return !p.full }

// lostLately counts the copies of a file that were lost while a reply may have been on its way.
func (w *world) lostLately(root cid.Cid) (n int) {
	for _, l := range w.losses {
		if l.files[root].durable() && w.net.Now().Sub(l.at) < time.Minute {
			n++
		}
	}
	return n
}

// Release checks the invariant: no peer lets go of a copy that is needed.
func (p *testPeer) Release(root cid.Cid) error {
	f := p.files[root]
	others := len(p.holders(root)) - 1 + p.lostLately(root)
	if f.Copy && others < p.wanted[root] {
		p.t.Errorf("peer %d released a copy that only %d others have, of %d wanted", p.number, others, p.wanted[root])
	}
	if f.Kind != "" {
		p.files[root] = held(f.Pinned, false)
	}
	return nil
}

func (p *testPeer) Evict(root cid.Cid) error {
	if p.full {
		return errDiskFull
	}
	if !p.files[root].durable() {
		delete(p.files, root)
	}
	return nil
}

func (p *testPeer) Save(rows map[string][]byte) error {
	if p.full {
		return errDiskFull
	}
	p.saves++
	for key, value := range rows {
		p.saved[key] = value
		if value == nil {
			delete(p.saved, key)
		}
	}
	return nil
}

func (p *testPeer) reaches(other *testPeer) bool { return other.machine != nil && p.side == other.side }

func (p *testPeer) fetch(f Fetch, done func(error)) (cancel func()) {
	var failure error
	p.env.Clock.After(time.Duration(1+p.rand.IntN(10))*p.slowestFetch/10, func() {
		source := func(other *testPeer) bool { return p.reaches(other) && other.files[f.Root].Kind != "" }
		if !slices.ContainsFunc(p.peers, source) {
			failure = cmp.Or(failure, errUnreachable)
		}
		err := failure // from here on it is too late to cancel
		p.env.OnDisk(func() error {
			if err == nil {
				p.files[f.Root] = held(p.files[f.Root].Pinned, true)
			}
			return err
		}, done)
	})
	return func() { failure = context.Canceled }
}

func (p *testPeer) known() (ids []peer.ID) {
	for _, other := range p.peers {
		if other != p && !other.destroyed {
			ids = append(ids, other.id)
		}
	}
	return ids
}

func (p *testPeer) candidates(root cid.Cid, found func(peer.ID), done func()) (cancel func()) {
	for _, other := range p.holders(root) {
		found(other.id)
	}
	done()
	return func() {}
}
