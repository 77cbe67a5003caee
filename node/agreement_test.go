package node_test

import (
	"math"
	"math/rand/v2"
	"strconv"
	"testing"

	"peerd/internal/lab/sim"
	"peerd/internal/lab/testkit"
	"peerd/internal/lab/topology"
	"peerd/protocol/walk"
)

const (
	scriptFiles     = 20
	scriptFileBytes = 4 << 10
)

func fixedScript() sim.Script {
	const peers, searches = 40, 240
	rng := rand.New(rand.NewPCG(1, 2))
	script := sim.Script{Graph: topology.BarabasiAlbert(peers, rng), Capacity: 12, LRU: true}
	for file, peer := range rng.Perm(peers)[:scriptFiles] {
		script.Pins = append(script.Pins, sim.PeerFile{Peer: peer, File: file})
	}
	for range searches {
		script.Searches = append(script.Searches, sim.PeerFile{Peer: rng.IntN(peers), File: rng.IntN(scriptFiles)})
	}
	return script
}

// onHosts runs a script on real peers, with files that depend on round, and
// leaves the files unpinned.
func onHosts(t *testing.T, peers []*peer, script sim.Script, round int) (hops, writes float64) {
	stored := func() (sum float64) {
		settle(t, peers)
		for _, p := range peers {
			sum += p.metric(`peerd_replicas_total{result="stored"}`)
		}
		return sum
	}
	files := make([]file, scriptFiles)
	for _, pin := range script.Pins {
		files[pin.File] = peers[pin.Peer].put(uint64(round*scriptFiles+pin.File), scriptFileBytes)
	}
	if round == 0 { // the store charges a little more than a file's size
		room := peers[script.Pins[0].Peer].status().UsedBytes * int64(script.Capacity)
		for _, p := range peers {
			p.set("capacity", strconv.FormatInt(room, 10))
		}
	}
	writes = -stored()
	for _, search := range script.Searches {
		got := peers[search.Peer].get(files[search.File])
		if hops += float64(got.Hops); got.FoundBy == "walk" && got.Kind == "cache" {
			writes++
		}
	}
	writes += stored()
	for _, pin := range script.Pins {
		_, err := peers[pin.Peer].Unpin(t.Context(), files[pin.File].cid)
		testkit.Check(t, err)
	}
	return hops / float64(len(script.Searches)), writes
}

func simulated(t *testing.T, script sim.Script) (hops, writes float64) {
	const seeds = 5
	for seed := range uint64(seeds) {
		totals, err := sim.Replay(script, seed)
		testkit.Check(t, err)
		hops, writes = hops+totals.Hops/seeds, writes+float64(totals.Writes)/seeds
	}
	return hops, writes
}

func TestRealHostsAndTheSimulatorAgree(t *testing.T) {
	testkit.Heavy(t)
	script := fixedScript()
	peers := graph(t, len(script.Graph), script.Graph.Links(), "dht-fallback", "false", "eviction", "lru")
	specs := []string{"balanced"}
	if testkit.Long() {
		specs = append(specs, "path") // last, since it does not heed what the round before left in the stores
	}
	for round, spec := range specs {
		v, err := sim.History.Variant(spec, "")
		testkit.Check(t, err)
		script.Settings = walk.Settings{Replication: v.Replication, Forwarding: v.Forwarding, Walkers: peers[0].cfg.Walkers, TTL: peers[0].cfg.TTL}
		for _, p := range peers {
			p.set("policy", v.Replication.String())
			p.set("forward", v.Forwarding.String())
		}
		hops, writes := onHosts(t, peers, script, round)
		simHops, simWrites := simulated(t, script)
		t.Logf("%s with %s: %.2f hops and %.0f writes on hosts, %.2f and %.0f simulated", v.Replication, v.Forwarding, hops, writes, simHops, simWrites)
		if math.Abs(hops/simHops-1) > 0.2 || math.Abs(writes/simWrites-1) > 0.2 {
			t.Error("they differ by more than 20%")
		}
	}
}
