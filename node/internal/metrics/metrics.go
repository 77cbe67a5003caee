// Package metrics defines what a peer tells Prometheus. docs/reference/metrics.md is the
// reference. No label may hold a CID, a name, a keyword or a peer ID.
package metrics

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"peerd/internal/version"
)

const namespace = "peerd"

// Metrics are one peer's, in a registry of their own.
type Metrics struct {
	Registry *prometheus.Registry

	Lookups         *prometheus.CounterVec
	WalkHops        prometheus.Histogram
	WalkerMessages  prometheus.Counter
	OverlayMessages *prometheus.CounterVec
	OverlayBytes    *prometheus.CounterVec
	Decisions       *prometheus.CounterVec
	Replicas        *prometheus.CounterVec
	ReadsServed     prometheus.Counter
	TransferBytes   *prometheus.CounterVec
	RelayedBytes    prometheus.Counter
	Offences        prometheus.Counter
	CutOff          prometheus.Counter
	Copies          *prometheus.CounterVec
	ScrubbedBytes   prometheus.Counter
	RingBytes       prometheus.Counter
}

// New returns metrics that all start at zero.
func New() *Metrics {
	m := &Metrics{Registry: prometheus.NewRegistry()}
	m.Registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(m.Registry)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help})
	}
	counters := func(name, help, label string, values ...string) *prometheus.CounterVec {
		vec := with.NewCounterVec(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help}, []string{label})
		for _, v := range values {
			vec.WithLabelValues(v)
		}
		return vec
	}
	m.Gauge("build_info", "Always 1; the label has the version.", prometheus.Labels{"version": version.String()}, func() float64 { return 1 })
	m.Lookups = counters("lookups_total", "Gets and pins by how the file was found.", "result", "local", "walk", "dht", "known", "miss")
	m.WalkHops = with.NewHistogram(prometheus.HistogramOpts{
		Namespace: namespace, Name: "walk_hops", Help: "Hops from this peer to the holder that its walkers found.",
		Buckets: []float64{1, 2, 3, 4, 6, 8, 12, 16, 32, 64},
	})
	m.WalkerMessages = counter("walker_messages_total", "Messages sent that carried walkers.")
	m.OverlayMessages = counters("overlay_messages_total", "Gossip and search messages sent.", "type", "gossip", "walkers")
	m.OverlayBytes = counters("overlay_bytes_total", "Bytes of the gossip and search messages sent.", "type", "gossip", "walkers")
	m.Decisions = counters("replication_decisions_total", "What this peer decided for files that passed through it.",
		"decision", "kept", "declined", "held", "no_room", "passed", "referred")
	m.Replicas = counters("replicas_total", "Replicas that this peer set out to take.", "result", "stored", "failed")
	m.ReadsServed = counter("reads_served_total", "Searches that this peer won as the holder.")
	m.TransferBytes = counters("transfer_bytes_total", "Bytes of blocks moved between peers.", "direction", "sent", "received")
	m.RelayedBytes = counter("relayed_bytes_total", "Bytes that this peer has passed on between others.")
	m.Offences = counter("peer_offences_total", "Bad blocks and malformed messages from other peers.")
	m.CutOff = counter("peers_cut_off_total", "Times that a peer was cut off for its offences.")
	m.Copies = counters("copies_total", "What this peer did about durable copies.", "event", "taken", "failed", "repaired", "moved", "released")
	m.ScrubbedBytes = counter("store_verified_bytes_total", "Bytes that the background pass has verified.")
	m.RingBytes = counter("ring_bytes_total", "Bytes of the messages sent on both rings.")
	return m
}

// Gauge adds a gauge that is read at each scrape.
func (m *Metrics) Gauge(name, help string, labels prometheus.Labels, read func() float64) {
	m.Registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Namespace: namespace, Name: name, Help: help, ConstLabels: labels}, read))
}

// Counter adds a counter that is read at each scrape.
func (m *Metrics) Counter(name, help string, read func() float64) {
	m.Registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help}, read))
}
