package ring

import (
	"slices"
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

const (
	// maxCensus bounds the peers of a census. A larger ring works, but is not balanced.
	maxCensus = 1 << 14
	// censusWindow is how many peers the leader asks at once.
	censusWindow = 256
	// The leader pauses a step for each peersPerPauseStep peers between two
	// censuses, which bounds its traffic whatever the ring's size.
	peersPerPauseStep = 64
	// A census is void if more than one peer in unsettledShare is unsettled:
	// records that are on their way would be counted twice, or not at all.
	unsettledShare = 4
)

// tally is what a census knows of one member.
type tally struct {
	Member
	load      int
	settled   bool
	successor protocol.PeerID
}

// census is the leader's count of the whole ring.
type census struct {
	started time.Time
	heardOf map[protocol.PeerID]bool
	queue   []protocol.PeerID // heard of, and not asked yet
	asking  int               // calls under way
	// silent holds those that did not answer at once, and have not been asked again.
	silent   map[protocol.PeerID]bool
	retrying bool // the first round is over
	tallies  []tally
}

// lead takes a census if this peer owns the empty key and one is wanted.
func (r *Ring) lead() {
	leads := r.Owns("")
	if leads && !r.leads { // the last leader may have left one undone
		r.wanted, r.nextCensus = true, max(r.nextCensus, r.steps+1)
	}
	r.leads = leads
	due := r.wanted && !r.counting && r.steps >= r.nextCensus
	hasFollowers := leads && len(r.sides[ahead]) > 0
	if !hasFollowers || !due {
		return
	}
	r.wanted, r.counting = false, true
	r.crawl(&census{
		started: r.now(),
		silent:  map[protocol.PeerID]bool{},
		heardOf: map[protocol.PeerID]bool{r.env.Self: true},
		queue:   []protocol.PeerID{r.env.Self},
	})
}

func (r *Ring) endCensus(c *census, again bool) {
	r.counting = false
	r.wanted = r.wanted || again
	r.nextCensus = r.steps + 2 + len(c.tallies)/peersPerPauseStep
}

// crawl asks every member that it hears of, along successors and fingers. Under
// churn some fingers lead to peers that have gone, and a slow count is a wrong
// one. So only a peer that is another's successor is asked a second time.
func (r *Ring) crawl(c *census) {
	waits := r.once
	if c.retrying {
		waits = r.thrice
	}
	for ; c.asking < censusWindow && len(c.queue) > 0; c.asking++ {
		id := c.queue[0]
		c.queue = c.queue[1:]
		r.call(id, waits, survey(true), func(answer *wire.Ring) {
			c.asking--
			if answer.GetSender() != nil {
				r.count(c, answer)
			} else if answer == nil && !c.retrying {
				c.silent[id] = true
			}
			r.crawl(c)
		})
	}
	if c.asking > 0 {
		return
	}
	for _, t := range c.tallies {
		if c.silent[t.successor] {
			c.silent[t.successor] = false
			c.queue = append(c.queue, t.successor)
		}
	}
	c.retrying = true
	if len(c.queue) > 0 {
		r.crawl(c)
	} else {
		r.evaluate(c)
	}
}

func (r *Ring) count(c *census, answer *wire.Ring) {
	s := answer.GetSurvey()
	t := tally{Member: r.member(answer.GetSender()), load: int(s.GetLoad()), settled: s.GetSettled()}
	for i, w := range s.GetMembers() {
		id := protocol.PeerID(w.GetId())
		if i == 0 {
			t.successor = id
		}
		if !c.heardOf[id] && len(c.heardOf) <= maxCensus {
			c.heardOf[id] = true
			c.queue = append(c.queue, r.member(w).ID)
		}
	}
	c.tallies = append(c.tallies, t)
}

// evaluate decides whether the count can be trusted, and whether it calls for a move.
func (r *Ring) evaluate(c *census) {
	slices.SortFunc(c.tallies, func(a, b tally) int {
		if a.before(b.Member) {
			return -1
		}
		return 1
	})
	loads, unsettled, heaviest := make([]int, len(c.tallies)), 0, tally{}
	complete := true
	for i, t := range c.tallies {
		linked := t.successor == c.tallies[(i+1)%len(c.tallies)].ID
		loads[i] = t.load
		complete = complete && linked
		if !t.settled || !linked {
			unsettled++
		}
		if t.load >= heaviest.load {
			heaviest = t
		}
	}
	cuts := policy.EvenCuts(loads)
	switch {
	case len(c.heardOf) > maxCensus:
		r.endCensus(c, false)
	case !heaviest.settled || unsettled > len(loads)/unsettledShare:
		r.endCensus(c, true)
	case cuts == nil:
		r.endCensus(c, !complete) // a peer that was missed may be the heavy one
	default:
		r.fetchCuts(c, cuts)
	}
}

// fetchCuts asks the peers that own the new boundaries for the keys there.
func (r *Ring) fetchCuts(c *census, cuts []policy.Cut) {
	var starts []int // of the runs of cuts that one question covers
	for i, cut := range cuts {
		newPeer := i == 0 || cut.Peer != cuts[i-1].Peer
		if newPeer || i-starts[len(starts)-1] == wire.MaxCuts {
			starts = append(starts, i)
		}
	}
	starts = append(starts, len(cuts))
	crawled := r.now().Sub(c.started)
	positions := make([]string, len(cuts))
	call.Each(len(starts)-1, censusWindow, func(run int, next func()) {
		first, ask := starts[run], &wire.Cuts{}
		for _, cut := range cuts[first:starts[run+1]] {
			ask.Ranks = append(ask.Ranks, uint64(cut.Rank))
		}
		r.call(c.tallies[cuts[first].Peer].ID, r.thrice, &wire.Ring{Body: &wire.Ring_Cuts{Cuts: ask}}, func(answer *wire.Ring) {
			if keys := answer.GetCuts().GetKeys(); len(keys) == len(ask.GetRanks()) {
				for i, key := range keys {
					positions[first+i] = justAfter(string(key), uint32(first+i))
				}
			}
			next()
		})
	}, func() { r.announce(c, positions, r.now().Add(r.beat/2+min(crawled, r.cfg.Step))) })
}

// announce tells every member where it and those around it will be at one moment.
// A member whose position could not be had is left out: it has probably gone.
func (r *Ring) announce(c *census, positions []string, at time.Time) {
	var plan []Member
	step := 1 + r.env.Rand.Uint64N(1<<16) // two leaders give out different versions
	for i, t := range c.tallies {
		placed := positions[i] != "" && validPosition(positions[i])
		if placed && t.Version() < maxVersion {
			plan = append(plan, t.movedTo(positions[i], t.Version()+step))
		}
	}
	n := len(plan)
	if len(positions)-n > len(positions)/unsettledShare || r.state != inside {
		r.endCensus(c, true)
		return
	}
	call.Each(n, censusWindow, func(i int, next func()) {
		delay := min(max(at.Sub(r.now()).Milliseconds(), 0), wire.MaxMoveDelayMs)
		move := &wire.Move{Member: plan[i].wire, DelayMillis: uint32(delay)}
		for d := 1; d <= min(wire.MaxSide, n-1); d++ {
			move.Successors = append(move.Successors, plan[(i+d)%n].wire)
			move.Predecessors = append(move.Predecessors, plan[(i-d+n)%n].wire)
		}
		r.call(plan[i].ID, r.thrice, &wire.Ring{Body: &wire.Ring_Move{Move: move}}, func(*wire.Ring) { next() })
	}, func() { r.endCensus(c, true) })
}
