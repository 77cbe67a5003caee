package node

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"peerd/node/config"
	"peerd/protocol/index"
)

func (n *Node) addIndexMetrics() {
	type figure func(index.Stats) int
	read := func(f figure) func() float64 {
		return func() (value float64) {
			n.loop.Do(func() { value = float64(f(n.logic.Index.Stats())) })
			return value
		}
	}
	counters := func(name, help, label string, figures map[string]figure) {
		for value, f := range figures {
			opts := prometheus.CounterOpts{Name: "peerd_" + name, Help: help, ConstLabels: prometheus.Labels{label: value}}
			n.metrics.Registry.MustRegister(prometheus.NewCounterFunc(opts, read(f)))
		}
	}
	m := n.metrics
	m.Gauge("index_replicas", "Words of which this peer has a replica.", nil, read(func(s index.Stats) int { return s.Replicas }))
	m.Gauge("index_replica_bytes", "Bytes of the entries in those replicas.", nil, read(func(s index.Stats) int { return s.ReplicaBytes }))
	m.Gauge("index_pointers", "Words whose home this peer points to, as a gateway.", nil, read(func(s index.Stats) int { return s.Pointers }))
	m.Gauge("index_entries_kept", "Entries stored for the hashed ring, with backups and removals.", nil, func() (kept float64) {
		n.loop.Do(func() { kept = float64(n.logic.Hashed.Catalog.Stats().Kept) })
		return kept
	})
	counters("index_queries_total", "Sub-queries that this peer answered, or sent on their way.", "role", map[string]figure{
		"answered": func(s index.Stats) int { return s.Answered },
		"routed":   func(s index.Stats) int { return s.Routed },
	})
	counters("index_shortcuts_total", "Sub-queries that this peer answered from a replica, or routed by a pointer.", "by", map[string]figure{
		"replica": func(s index.Stats) int { return s.ByReplica },
		"pointer": func(s index.Stats) int { return s.ByPointer },
	})
	counters("index_replicas_placed_total", "Replicas that this peer asked others to take.", "scheme", map[string]figure{
		"active": func(s index.Stats) int { return s.Placed },
		"push":   func(s index.Stats) int { return s.Pushed },
		"pull":   func(s index.Stats) int { return s.Pulled },
	})
	counters("index_leases_total", "Replicas that this peer took, and let expire.", "event", map[string]figure{
		"taken":   func(s index.Stats) int { return s.Taken },
		"expired": func(s index.Stats) int { return s.Expired },
	})
	counters("index_pointer_updates_total", "Pointers that this peer sent as a home, and dropped as a gateway because they led to none.", "event", map[string]figure{
		"sent":   func(s index.Stats) int { return s.Pointed },
		"broken": func(s index.Stats) int { return s.Broken },
	})
}

func indexSettings(c config.Index) index.Settings {
	on := func(scheme string) bool {
		return slices.Contains(c.Schemes, scheme) || slices.Contains(c.Schemes, "all")
	}
	return index.Settings{
		Active: on("active"), Pointers: on("pointers"), Shedding: on("shedding"),
		HotRate: c.HotRate, ChainRate: c.ChainRate, ShedRate: c.ShedRate, Interval: c.Interval,
	}
}
