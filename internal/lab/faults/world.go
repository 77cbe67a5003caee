package faults

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/names"
	"peerd/protocol/wire"
)

const (
	// formingTime is how long the peers have to form their rings before any fault.
	formingTime = 20 * time.Second
	// tick is how often a run looks up from its events.
	tick = time.Second
	// fastSync is how long a piece of work takes on a healthy disk.
	fastSync = 2 * time.Millisecond
)

// inventoryAfters has the changes after which a peer signs an inventory, of which each
// seed picks one. Under the low ones most faults outlast a tombstone, and under the
// daemon's own none does.
var inventoryAfters = []int{1, 1, 4, names.DefaultInventoryAfter}

// pickCapacity makes disks small and unequal, so that copies drift. Even the least
// has room for every file of a run, since under half of the commands are puts.
func (w *world) pickCapacity() int64 {
	commands := 10 + int64(w.cfg.Duration/meanOperationGap)
	return commands * fileSize * pick(w.rng, []int64{2, 2, 10}) / 3
}

// smallCapacities has those of a pool that the puts of a run fill up.
var smallCapacities = []int64{6 * fileSize, 12 * fileSize, 30 * fileSize}

// pickPool has every other seed put large files too, and a third of those do so in a small pool.
func (w *world) pickPool(seed uint64) {
	w.splits = seed%2 == 1
	if !w.splits {
		return
	}
	small := w.rng.IntN(3) == 0
	for _, m := range w.machines {
		m.disk.capacity *= 2
		if small {
			m.disk.capacity = pick(w.rng, smallCapacities)
		}
	}
}

// world is one run.
type world struct {
	cfg         Config
	interrupted func() error
	rng         *rand.Rand
	events      *memnet.Net
	net         *network
	machines    []*machine
	history     history
	labels      map[cid.Cid]string
	layouts     layouts
	// splits is set if half of the new contents are held in parts.
	splits bool

	// inventoryAfter is every peer's; see [inventoryAfters].
	inventoryAfter int
	// faultsEnd is when the faults and the users stop.
	faultsEnd time.Duration
	// lastDivided is the last moment at which the network was; see [world.divided].
	// lastMove is the last at which a durable copy came or went.
	lastDivided, lastMove time.Duration
	// lastTrouble is the last moment at which the network was divided, a peer down or a disk unwell.
	lastTrouble time.Duration

	// lossPossible is set if a disk was wiped while the network was divided. It may have been
	// the only one to vouch for some names, and only an operator may give that up.
	lossPossible bool
	// changeBegins is told of each put and removal.
	changeBegins func(on *machine)
	// commitBegins is told of each put in parts that has read its content to the end.
	commitBegins func(on *machine)

	counts    Counts
	violation *Violation
	digest    *xxhash.Digest // nil unless one is wanted
}

// Run runs one seed. The settings must pass [Config.Check]. If ctx ends, so does the run, and its result means nothing.
func Run(ctx context.Context, cfg Config, seed uint64) Result {
	w := newWorld(ctx, cfg, seed)
	w.pickPool(seed)
	w.run()
	result := Result{Seed: seed, Peers: len(w.machines), Counts: w.counts, Violation: w.violation}
	if w.digest != nil {
		result.Digest = w.digest.Sum64()
	}
	return result
}

func newWorld(ctx context.Context, cfg Config, seed uint64) *world {
	w := &world{
		interrupted: ctx.Err, cfg: cfg, rng: rand.New(rand.NewPCG(seed, 0)), history: history{byName: map[string][]*change{}},
		labels: map[cid.Cid]string{}, layouts: layouts{}, commitBegins: func(*machine) {},
		faultsEnd: formingTime + cfg.Duration, lastDivided: -mergeTime, changeBegins: func(*machine) {},
	}
	if cfg.Digest {
		w.digest = xxhash.New()
	}
	peers := cfg.Peers
	if peers == 0 {
		peers = 4 + w.rng.IntN(5)
	}
	w.inventoryAfter = pick(w.rng, inventoryAfters)
	w.events = memnet.New(peers, w.rng)
	w.events.DiskDelay = func(peer int) time.Duration {
		if w.machines[peer].disk.slow {
			return slowSync
		}
		return fastSync * time.Duration(1+w.rng.IntN(3)) // unequal, so that work overtakes other work
	}
	w.net = newNetwork(w)
	for number := range peers {
		w.machines = append(w.machines, newMachine(w, number))
	}
	return w
}

func (w *world) run() {
	defer w.shutDown()
	for _, m := range w.machines {
		m.start()
	}
	w.events.Run(formingTime)
	faults, users := newSchedule(w), newUsers(w)
	faults.start()
	users.start()
	for w.now() < w.faultsEnd && w.violation == nil {
		w.pass(tick)
	}
	if w.violation == nil {
		faults.stop()
		w.tracef("the faults have stopped")
		w.awaitRest(users)
	}
}

// shutDown ends the peers' tasks, and reports a panic as a violation, so that its seed is known.
func (w *world) shutDown() {
	if cause := recover(); cause != nil {
		w.fail(Runs, "panic: %v\n%s", cause, debug.Stack())
	}
	for _, m := range w.machines {
		if m.up() {
			m.process.kill()
		}
	}
}

// pass lets some time go by.
func (w *world) pass(d time.Duration) {
	for end := w.now() + d; w.now() < end && w.violation == nil; {
		w.events.Run(tick)
		w.watchDivision()
		if err := w.interrupted(); err != nil {
			w.fail(Runs, "interrupted: %v", err)
		}
	}
}

func (w *world) now() time.Duration { return time.Duration(w.events.Now().UnixNano()) }

// repeat calls f at random gaps until the faults end.
func (w *world) repeat(meanGap time.Duration, f func()) {
	// Few distinct delays keep the event queue small.
	const grains = 64
	gap := 2 * meanGap * time.Duration(w.rng.IntN(grains)) / grains
	w.events.After(gap, func() {
		if w.now() < w.faultsEnd && w.violation == nil {
			f()
			w.repeat(meanGap, f)
		}
	})
}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }

// fail keeps the first violation, since the others may follow from it.
func (w *world) fail(broken Invariant, format string, args ...any) {
	if w.violation == nil {
		w.violation = &Violation{Invariant: broken, Seconds: w.now().Seconds(), Detail: fmt.Sprintf(format, args...)}
		w.tracef("VIOLATION: %v", w.violation)
	}
}

func (w *world) tracef(format string, args ...any) {
	if w.cfg.Trace != nil {
		fmt.Fprintf(w.cfg.Trace, "%8.3f  %s\n", w.now().Seconds(), fmt.Sprintf(format, args...))
	}
}

// label is the short name of some content in a trace or a violation.
func (w *world) label(root cid.Cid) string {
	if !root.Defined() {
		return "nothing"
	}
	return w.labels[root]
}

// record adds a message to the digest.
func (w *world) record(way pair, m *wire.Envelope) {
	if w.digest == nil {
		return
	}
	raw := binary.AppendVarint([]byte{byte(way.from), byte(way.to)}, int64(w.now()))
	raw, _ = proto.MarshalOptions{Deterministic: true}.MarshalAppend(raw, m) // a message that fails adds less
	_, _ = w.digest.Write(raw)                                               // it cannot fail
}

// recordWrite adds a write to the digest.
func (w *world) recordWrite(peer int, table string, keys []string, values [][]byte) {
	if w.digest != nil {
		fmt.Fprint(w.digest, w.now(), peer, table, keys, values)
	}
}
