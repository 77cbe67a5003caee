package index

import (
	"cmp"
	"maps"
	"slices"

	"peerd/policy"
	"peerd/protocol/wire"
)

const (
	// maxReliefs bounds the replicas that a peer asks for in one interval, for one
	// hot word and for shedding. Then it measures again.
	maxReliefs = 4
	// A peer that has passed a threshold aims at this share of it, since rates waver.
	lowWater = 0.9
)

// busier puts the child with the higher rate first.
func busier(a, b *child) int { return cmp.Or(cmp.Compare(b.rate, a.rate), cmp.Compare(a.id, b.id)) }

// outranks is a total order, so the busiest of a map's children does not depend on its order.
func (c *child) outranks(other *child) bool { return other == nil || busier(c, other) < 0 }

// relieve acts on the rates of the interval that has ended. It takes the
// likely relief off them, so that the two schemes do not both act on one excess.
func (x *Index) relieve() {
	// Chains are reported only after the first interval.
	keys := slices.DeleteFunc(inOrder(x.flows), func(key wordKey) bool { return x.flows[key].age < 2 })
	if x.settings.Active {
		for _, key := range keys {
			x.replicateHot(key, x.flows[key])
		}
	}
	if !x.settings.Shedding {
		return
	}
	limit := x.settings.ShedRate
	for range maxReliefs {
		gaveOne := x.shed(keys, limit)
		if !gaveOne {
			return
		}
		limit = lowWater * x.settings.ShedRate
	}
}

func (x *Index) replicateHot(key wordKey, f *flow) {
	if f.answered.rate <= x.settings.HotRate {
		return
	}
	for i, c := range slices.SortedFunc(maps.Values(f.children), busier) {
		enough := i == maxReliefs || f.answered.rate <= lowWater*x.settings.HotRate
		if enough || c.rate < x.settings.ChainRate {
			return
		}
		chain := c.chain()
		hops := x.cfg.Place(chain)
		x.replicate(c, key, uint32(hops))
		x.stats.Placed++
		relief := min(float64(chain[hops]), c.rate)
		f.answered.rate -= relief
		c.rate -= relief
	}
}

// shed gives one index to the child that sends the most, if this peer's load is
// above limit. Its own queries it cannot shed. It reports whether it gave one.
func (x *Index) shed(keys []wordKey, limit float64) bool {
	var answered, routed float64
	for _, key := range keys {
		answered += x.flows[key].answered.rate
		routed += x.flows[key].routed.rate
	}
	if answered+routed <= limit {
		return false
	}
	first := policy.ShedsByPush(answered, routed)
	for _, push := range []bool{first, !first} {
		key, c := x.busiestChild(keys, push)
		if c == nil {
			continue
		}
		x.replicate(c, key, 0)
		f := x.flows[key]
		if push {
			x.stats.Pushed++
			f.answered.rate = max(0, f.answered.rate-c.rate)
		} else {
			x.stats.Pulled++
			f.routed.rate = max(0, f.routed.rate-c.rate)
		}
		c.rate = 0
		return true
	}
	return false
}

// busiestChild looks among the words that this peer answers, or else those that
// it routes, for a child that sends enough to keep a replica alive.
func (x *Index) busiestChild(keys []wordKey, answered bool) (word wordKey, busiest *child) {
	for _, key := range keys {
		f := x.flows[key]
		mostlyAnswered := f.answered.average >= f.routed.average
		if mostlyAnswered != answered {
			continue
		}
		for _, c := range f.children {
			if c.rate >= x.idleRate() && c.outranks(busiest) {
				word, busiest = key, c
			}
		}
	}
	return word, busiest
}

func (x *Index) replicate(c *child, key wordKey, hops uint32) {
	x.send(c.id, &wire.Index{Word: []byte(key), Body: &wire.Index_Replicate{Replicate: &wire.Replicate{Hops: hops}}})
}

// handleReplicate takes the replica here if the chain has become shorter.
func (x *Index) handleReplicate(key wordKey, hops uint32) {
	f := x.flows[key]
	chainGoesOn := hops > 0 && f != nil && f.busiest != nil
	if chainGoesOn && x.replicas[key] == nil {
		x.replicate(f.busiest, key, hops-1)
	} else {
		x.takeReplica(key)
	}
}
