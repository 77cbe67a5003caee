package testbed

import (
	"context"
	"fmt"
	"time"

	"github.com/prometheus/procfs"
)

// Peer is one peer at a glance.
type Peer struct {
	Peer int    `json:"peer"`
	ID   string `json:"id"`
	// State is "ready", "joining", "starting" or "stopped".
	State       string `json:"state"`
	HTTP        string `json:"http"`
	Neighbours  int    `json:"neighbours"`
	Connections int    `json:"connections"`
	Files       int    `json:"files"`
	UsedBytes   int64  `json:"used_bytes"`
	// MemoryBytes is its resident memory that no file backs.
	MemoryBytes float64 `json:"memory_bytes"`
	// Cores is the CPU that it used, and Traffic the bytes a second that it sent
	// and received, headers included. Both need a period to be measured over.
	// Processes share one loopback interface, so each is given an equal part of
	// all the traffic on that.
	Cores   float64 `json:"cores"`
	Traffic float64 `json:"traffic_bytes_per_second"`
}

// memorySamples is how often memory is read during a period.
const memorySamples = 10

// Status describes every peer. With a period it first watches them for so
// long, through /proc alone, and reports their mean use of the machine.
func (t *Testbed) Status(ctx context.Context, period time.Duration) ([]Peer, error) {
	pids, err := t.running(ctx)
	if err != nil {
		return nil, err
	}
	peers := make([]Peer, t.Size())
	for i, m := range t.plan.Peers {
		peers[i] = Peer{Peer: i, ID: m.ID, HTTP: m.http(), State: "stopped"}
	}
	if err := t.watch(ctx, peers, pids, period); err != nil {
		return nil, err
	}
	err = t.Each(ctx, func(ctx context.Context, i int) error {
		if pids[i] != 0 {
			t.describe(ctx, &peers[i])
		}
		return ctx.Err()
	})
	return peers, err
}

func (t *Testbed) describe(ctx context.Context, p *Peer) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	status, err := t.Client(p.Peer).Status(ctx)
	switch {
	case err != nil:
		p.State = "starting"
	case !status.Ready:
		p.State = "joining"
	default:
		p.State = "ready"
	}
	p.Neighbours, p.Connections, p.Files, p.UsedBytes = status.Neighbours, status.Connections, status.Files, status.UsedBytes
}

func (t *Testbed) watch(ctx context.Context, peers []Peer, pids map[int]int, period time.Duration) error {
	first := map[int]usage{}
	for i, pid := range pids {
		first[i], _ = t.readUsage(pid) // one that has just ended uses nothing
		peers[i].MemoryBytes = first[i].memory
	}
	if period <= 0 {
		return nil
	}
	for sample := range memorySamples {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(period / memorySamples):
		}
		for i, pid := range pids {
			now, err := t.readUsage(pid)
			if err != nil {
				return fmt.Errorf("peer %d stopped while it was watched: %w", i, err)
			}
			p, seconds := &peers[i], now.at.Sub(first[i].at).Seconds()
			p.MemoryBytes += (now.memory - p.MemoryBytes) / float64(sample+2)
			p.Cores, p.Traffic = (now.cpu-first[i].cpu)/seconds, (now.traffic-first[i].traffic)/seconds
			if t.plan.Driver == "process" {
				p.Traffic /= float64(len(pids))
			}
		}
	}
	return nil
}

// usage is what a process has used so far.
type usage struct {
	at                   time.Time
	cpu, memory, traffic float64
}

func (t *Testbed) readUsage(pid int) (usage, error) {
	p, err := procfs.NewProc(pid)
	if err != nil {
		return usage{}, err
	}
	stat, err := p.Stat()
	if err != nil {
		return usage{}, err
	}
	status, err := p.NewStatus()
	if err != nil {
		return usage{}, err
	}
	devices, err := p.NetDev()
	device := devices.Total()
	if t.plan.Driver == "process" {
		device = devices["lo"]
	}
	return usage{at: time.Now(), cpu: stat.CPUTime(), memory: float64(status.RssAnon), traffic: float64(device.RxBytes + device.TxBytes)}, err
}
