package node

import (
	"cmp"

	"github.com/prometheus/client_golang/prometheus"

	"peerd/internal/version"
	"peerd/node/control"
	"peerd/node/internal/server"
	"peerd/store"
)

func (n *Node) status() control.Status {
	n.mu.Lock()
	cfg := n.current
	n.mu.Unlock()
	id, usage := n.host.ID(), n.peer.Usage()
	status := control.Status{
		ID: id.String(), Version: version.String(), Addrs: []string{}, HTTP: n.http, Gateway: n.gateway, Data: n.dir.Path(), Network: "private",
		Ready: !n.contacts.Joining(), Problem: n.contacts.Problem(),
		Neighbours: len(n.overlay.Neighbours()), Connections: len(n.host.Network().Peers()),
		Downloads: n.downloads(), Files: usage.Files, UsedBytes: usage.Used, CapacityBytes: usage.Capacity,
		Policy: cfg.Policy, Forward: cfg.Forward,
		KeptBytes: usage.Kept, ShortFiles: len(n.peer.Shortfalls()), DamagedFiles: len(n.maintenance.DamagedFiles()), Ring: n.ringStatus(),
	}
	n.addStoreHealth(&status)
	status.NAT = n.natStatus()
	if n.key == nil {
		status.Network = "open"
	}
	for _, addr := range n.host.Info(id).Addrs {
		status.Addrs = append(status.Addrs, addr.String()+"/p2p/"+status.ID)
	}
	return status
}

func (n *Node) natStatus() control.NATStatus {
	host := n.host
	status := control.NATStatus{
		Behind: host.BehindNAT(), Relays: []string{}, RelayedPeers: host.RelayedPeers(), Circuits: host.Circuits(),
		Filtered: host.FilteredOut(), PortMappingFault: host.PortMappingFault(),
	}
	for _, id := range host.Relays() {
		status.Relays = append(status.Relays, id.String())
	}
	return status
}

func (n *Node) ringStatus() control.RingStatus {
	s := n.peer.RingStatus()
	return control.RingStatus{
		Joined: s.Joined, From: s.From, To: s.To, Predecessor: s.Predecessor.String(), Successor: s.Successor.String(),
		Records: s.Owned, Kept: s.Kept, Whole: s.Whole, Unlisted: s.Unlisted, Cataloguing: s.Cataloguing,
	}
}

// downloads counts the gets, pins and replicas under way.
func (n *Node) downloads() int { return n.content.Downloads() + n.replicas.UnderWay() }

// listedLost bounds the lost files that a status names.
const listedLost = 100

func (n *Node) addStoreHealth(status *control.Status) {
	lost := n.maintenance.LostFiles()
	status.LostFiles, status.SetAsideBytes = len(lost), n.store.Usage().SetAside
	for _, f := range lost[:min(len(lost), listedLost)] {
		status.Lost = append(status.Lost, server.FileOf(f))
	}
	err := n.store.Fault()
	if err == nil {
		return
	}
	status.StoreFault = err.Error()
	problem := "the store takes no new files: " + status.StoreFault
	if status.Problem != "" {
		problem += "; also, " + status.Problem
	}
	status.Problem = problem
}

func (n *Node) notReady() string {
	if n.contacts.Joining() {
		return cmp.Or(n.contacts.Problem(), "joining the network")
	}
	return ""
}

func (n *Node) addNameMetrics() {
	m, status := n.metrics, n.peer.RingStatus
	m.Gauge("name_records", "Names that this peer owns on the name ring.", nil, func() float64 { return float64(status().Owned) })
	m.Gauge("name_records_kept", "Records stored for the name ring, with backups and removals.", nil, func() float64 { return float64(status().Kept) })
	m.Gauge("names_unlisted", "Names published here that the rings have yet to confirm.", nil, func() float64 { return float64(status().Unlisted) })
	m.Counter("name_records_received_total", "Names that other peers handed over to this one.", func() float64 { return float64(status().Received) })
	m.Counter("name_records_refused_total", "Records dropped as forged or out of place.", func() float64 { return float64(status().Refused) })
}

// addGauges adds the metrics that are read from the parts at each scrape.
func (n *Node) addGauges() {
	m := n.metrics
	m.Gauge("store_used_bytes", "Bytes of the quota in use.", nil, func() float64 { return float64(n.store.Usage().Used) })
	m.Gauge("store_capacity_bytes", "The store's quota.", nil, func() float64 { return float64(n.store.Usage().Capacity) })
	m.Counter("store_evictions_total", "Cached files evicted to make room.", func() float64 { return float64(n.store.Usage().Evicted) })
	for _, kind := range []store.Kind{store.Pinned, store.Copy, store.Cache} {
		m.Gauge("store_files", "Files held; one of which only parts are here counts as a copy.", prometheus.Labels{"kind": string(kind)}, func() float64 {
			if kind == store.Copy {
				return float64(n.store.Count(kind) + len(n.inventory.SharedOnly()))
			}
			return float64(n.store.Count(kind))
		})
	}
	m.Gauge("store_kept_bytes", "Bytes of the quota that are pinned or durable copies.", nil, func() float64 { return float64(n.store.Usage().Kept) })
	m.Counter("store_damaged_blocks_total", "Blocks found damaged on disk.", func() float64 { return float64(n.store.Usage().Dropped) })
	m.Gauge("files_damaged", "Files that have lost blocks and are yet to be repaired.", nil, func() float64 { return float64(len(n.maintenance.DamagedFiles())) })
	m.Gauge("files_lost", "Damaged pins and copies that no peer could repair.", nil, func() float64 { return float64(len(n.maintenance.LostFiles())) })
	m.Gauge("store_set_aside_bytes", "Bytes of the quota that belong to no known file.", nil, func() float64 { return float64(n.store.Usage().SetAside) })
	m.Counter("store_repairs_total", "Times that the store's index or journal was damaged and made anew.", func() float64 { return float64(n.store.Usage().Repairs) })
	m.Gauge("store_writable", "1 if the store takes new files; 0 while its disk is full, failing or not mounted.", nil, func() float64 {
		if n.store.Fault() != nil {
			return 0
		}
		return 1
	})
	m.Gauge("files_short_of_copies", "Files kept here that have fewer live copies than were asked for.", nil, func() float64 { return float64(len(n.peer.Shortfalls())) })
	m.Gauge("downloads", "Gets, pins and replicas under way.", nil, func() float64 { return float64(n.downloads()) })
	m.Gauge("neighbours", "Overlay neighbours.", nil, func() float64 { return float64(len(n.overlay.Neighbours())) })
	m.Gauge("connected_peers", "Peers with a connection to this one.", nil, func() float64 { return float64(len(n.host.Network().Peers())) })
	m.Gauge("relayed_peers", "Connected peers that are reached only through a relay.", nil, func() float64 { return float64(n.host.RelayedPeers()) })
	m.Gauge("relays", "Relays through which this peer tells others to reach it.", nil, func() float64 { return float64(len(n.host.Relays())) })
	m.Gauge("relay_circuits", "Connections between other peers that run through this one.", nil, func() float64 { return float64(n.host.Circuits()) })
	m.Gauge("dht_peers", "Peers in the DHT's routing table.", nil, func() float64 { return float64(n.host.DHT.RoutingTable().Size()) })
}
