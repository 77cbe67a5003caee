package sim

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"runtime"
	"sort"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"peerd/protocol/walk"
)

const (
	// searchGap is the time from one search's start to the next one's. Most end
	// within it; a long one overlaps its successors.
	searchGap = 20 * time.Millisecond
	// awaySearches is how many searches a peer that leaves stays away for.
	awaySearches = 1000
	// unlimited is a capacity that nothing fills.
	unlimited = 1 << 50
)

// A run draws from separate streams, so that all variants of one seed meet the
// same graph and the same searches.
const (
	graphStream = iota
	workloadStream
	protocolStream
)

func stream(seed, which uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, which)) }

// maxLivePeers bounds the memory of the runs that go on side by side.
const maxLivePeers = 250_000

// Run measures one variant, with its runs spread over the processor's cores.
// Progress, if not nil, is told the share done, one call at a time.
func Run(ctx context.Context, cfg Config, v Variant, progress func(share float64)) (Result, error) {
	if err := cfg.Check(); err != nil {
		return Result{}, err
	}
	var mu sync.Mutex
	done := 0
	advance := func(searches int) {
		mu.Lock()
		defer mu.Unlock()
		done += searches
		if progress != nil {
			progress(float64(done) / float64(cfg.Searches) / float64(cfg.Runs))
		}
	}
	results := make([]Result, cfg.Runs)
	var runs errgroup.Group
	runs.SetLimit(max(1, min(runtime.GOMAXPROCS(0), maxLivePeers/cfg.Peers)))
	for i := 0; i < len(results) && ctx.Err() == nil; i++ {
		runs.Go(func() (err error) {
			results[i], err = newRun(cfg, v, cfg.Seed+uint64(i)).complete(ctx, advance)
			return err
		})
	}
	if err := cmp.Or(runs.Wait(), ctx.Err()); err != nil {
		return Result{}, err
	}
	result := mean(results)
	result.Policy, result.Forward = v.Replication.String(), v.Forwarding.String()
	result.Variant = result.Policy
	if cfg.Scenario == Forwarding {
		result.Variant = result.Forward
	}
	result.Paper = cfg.Scenario.published(v)
	return result, nil
}

// run is one variant under one seed.
type run struct {
	*world
	cfg      Config
	workload *rand.Rand

	demand   []float64 // running sums of the popularity of the files so far
	outcomes []outcome // of the searches so far; never moves in memory
	late     []bool    // whether each asked for a file that arrived later
	absent   int       // how many peers are away
	marks    []mark
}

// mark is the state at which the mean load passed one of [MarkLoads].
type mark struct {
	searches int
	spread   float64
}

// MarkLoads are the mean loads at which the thermal scenario measures.
var MarkLoads = [...]float64{0.025, 0.05, 0.1}

func newRun(cfg Config, v Variant, seed uint64) *run {
	settings := walk.Settings{Replication: v.Replication, Forwarding: v.Forwarding, Walkers: cfg.Walkers, TTL: cfg.TTL}
	graph := cfg.Topology(cfg.Peers, stream(seed, graphStream))
	r := &run{
		world: newWorld(graph, settings, cfg.GossipDelay, stream(seed, protocolStream)),
		cfg:   cfg, workload: stream(seed, workloadStream), outcomes: make([]outcome, 0, cfg.Searches),
	}
	r.lru = cfg.LRU
	for i := range r.peers {
		r.peers[i].capacity = unlimited
		if cfg.Capacity > 0 {
			r.peers[i].capacity = r.vary(int64(cfg.Capacity)*unit, cfg.CapacitySpread)
		}
	}
	r.publish(cfg.Files)
	if cfg.Full {
		r.fill()
	}
	r.connect()
	return r
}

// vary draws from the log-normal distribution with this mean.
func (r *run) vary(mean int64, spread float64) int64 {
	return max(1, int64(float64(mean)*math.Exp(spread*r.workload.NormFloat64()-spread*spread/2)))
}

// publish pins new files, each less popular than the last, on random peers.
func (r *run) publish(files int) {
	for range files {
		file := len(r.demand)
		sum := math.Pow(float64(file+1), -r.cfg.Zipf)
		if file > 0 {
			sum += r.demand[file-1]
		}
		r.demand = append(r.demand, sum)
		h := held{file: int32(file), size: r.vary(unit, r.cfg.SizeSpread), pinned: true}
		// The tries are bounded, since there may be no room for so many copies.
		copies := min(r.cfg.Copies, len(r.peers))
		for tries := 20 * copies; copies > 0 && tries > 0; tries-- {
			if r.peers[r.present(r.workload)].put(h) {
				copies--
			}
		}
	}
}

// fill uses up every peer's room, with files numbered far above the real ones.
func (r *run) fill() {
	for i := range r.peers {
		p := &r.peers[i]
		for file := int32(math.MaxInt32); p.used < p.capacity; file-- {
			p.put(held{file: file, size: min(unit, p.capacity-p.used)})
		}
	}
}

// complete makes the searches, and tells advance how many more are behind it.
func (r *run) complete(ctx context.Context, advance func(searches int)) (Result, error) {
	const batch = 500
	for first := 0; first < r.cfg.Searches; first += batch {
		end := min(first+batch, r.cfg.Searches)
		for n := first; n < end && !r.finished(); n++ {
			if err := ctx.Err(); err != nil {
				return Result{}, err
			}
			r.step(n)
		}
		advance(end - first)
	}
	r.net.Drain()
	return r.measure(), nil
}

// step starts search n and lets the time until the next one pass.
func (r *run) step(n int) {
	if r.cfg.Scenario == History && n == r.cfg.Searches/5 {
		r.publish(r.cfg.Files / 10)
	}
	if r.workload.Float64() < r.cfg.Churn && r.absent < len(r.peers)/2 {
		r.churn(r.present(r.workload))
	}
	file := sort.SearchFloat64s(r.demand, r.workload.Float64()*r.demand[len(r.demand)-1])
	r.outcomes, r.late = append(r.outcomes, outcome{}), append(r.late, file >= r.cfg.Files)
	r.search(r.present(r.workload), file, &r.outcomes[n])
	r.net.Run(searchGap)
	if r.cfg.Scenario != Thermal {
		return
	}
	meanLoad := r.totalLoad / float64(len(r.peers))
	for !r.finished() && meanLoad > MarkLoads[len(r.marks)] {
		r.marks = append(r.marks, mark{searches: n + 1, spread: r.spread()})
	}
}

func (r *run) churn(peer int) {
	r.absent++
	r.leave(peer)
	r.net.After(awaySearches*searchGap, func() {
		r.absent--
		r.rejoin(peer)
	})
}

func (r *run) finished() bool { return len(r.marks) == len(MarkLoads) }
