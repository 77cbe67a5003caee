package workload

import (
	"strconv"
	"strings"

	"peerd/internal/lab/sim"
)

// blockOverhead is what a store charges to its quota for a block, beyond the bytes.
const blockOverhead = 256

// predict replays the run's gets in the simulator: on the graph and with the
// durable copies that the run began with, but one at a time, with files of the
// mean size, and without faults or the DHT.
func (r *run) predict(result *Result, before survey) (err error) {
	script := sim.Script{
		Graph:    before.graph,
		Capacity: int(before.status[0].CapacityBytes / (r.spec.Size + blockOverhead)),
		LRU:      !strings.EqualFold(r.bed.Setting("eviction"), "fifo"),
		Counted:  func(peer, reads, writes int) { result.Peers[peer].PredictedLoad = reads + writes },
	}
	script.Settings, err = parseSpecs(result.Policy, result.Forward)
	if err != nil {
		return err
	}
	defaults := sim.Defaults(sim.History)
	script.Settings.Walkers, script.Settings.TTL = r.number("walkers", defaults.Walkers), r.number("ttl", defaults.TTL)
	for peer, files := range before.kept {
		for _, file := range files {
			script.Pins = append(script.Pins, sim.PeerFile{Peer: peer, File: file})
		}
	}
	for _, request := range r.requests {
		if request.word == "" {
			script.Searches = append(script.Searches, sim.PeerFile{Peer: request.peer, File: request.file})
		}
	}
	totals, err := sim.Replay(script, r.spec.Seed)
	if err != nil {
		return err
	}
	result.Predicted = &Balance{Hops: totals.Hops, Writes: totals.Writes}
	result.Predicted.weigh(result.Peers, func(p Peer) int { return p.PredictedLoad })
	return nil
}

func (r *run) number(setting string, fallback int) int {
	if n, err := strconv.Atoi(r.bed.Setting(setting)); err == nil {
		return n
	}
	return fallback
}
