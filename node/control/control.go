// Package control is the client of a daemon's control API, and the JSON that
// the two exchange. docs/reference/control.md describes the routes.
package control

import "time"

// Code says what kind of failure an [Error] is.
type Code string

// The codes. peerctl maps each to an exit code.
const (
	Failed   Code = "failed"
	Invalid  Code = "invalid"
	NotFound Code = "not_found"
	NoDaemon Code = "no_daemon"
	NoSpace  Code = "no_space"
)

// Error is a failure with a message for people.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// Status is a peer at a glance.
type Status struct {
	ID      string `json:"id"`
	Version string `json:"version"`
	// Addrs end in /p2p/ID, ready for --bootstrap and --neighbour.
	Addrs []string `json:"addrs"`
	// HTTP and Gateway are host:port as bound, or empty.
	HTTP    string `json:"http"`
	Gateway string `json:"gateway"`
	Data    string `json:"data"`
	// Network is "private" or "open".
	Network string `json:"network"`
	// Ready is false while a peer that was told to join has met nobody.
	Ready bool `json:"ready"`
	// Problem says what needs an operator, such as why the peer is alone.
	Problem     string `json:"problem,omitempty"`
	Neighbours  int    `json:"neighbours"`
	Connections int    `json:"connections"`
	// Downloads counts the gets, pins and replicas under way.
	Downloads     int    `json:"downloads"`
	Files         int    `json:"files"`
	UsedBytes     int64  `json:"used_bytes"`
	CapacityBytes int64  `json:"capacity_bytes"`
	Policy        string `json:"policy"`
	Forward       string `json:"forward"`
	// KeptBytes is the part of UsedBytes that is pinned or a durable copy.
	KeptBytes int64 `json:"kept_bytes"`
	// ShortFiles counts the files kept here that have fewer live copies than were asked for.
	ShortFiles int `json:"short_files"`
	// DamagedFiles counts those that have lost blocks and are yet to be repaired.
	DamagedFiles int `json:"damaged_files"`
	// LostFiles counts those of them that no peer could repair, and Lost lists the oldest hundred.
	LostFiles int    `json:"lost_files"`
	Lost      []File `json:"lost,omitempty"`
	// SetAsideBytes is the part of UsedBytes that belongs to no known file.
	SetAsideBytes int64 `json:"set_aside_bytes"`
	// StoreFault says why the store takes no new files, such as a full disk. Problem then says so too.
	StoreFault string     `json:"store_fault,omitempty"`
	Ring       RingStatus `json:"ring"`
	NAT        NATStatus  `json:"nat"`
}

// NATStatus says how a peer and the others reach each other.
type NATStatus struct {
	// Behind is set if others see the peer, or last saw it, at an address that it neither has nor announces.
	Behind bool `json:"behind"`
	// Relays are the IDs of the peers through which it tells others to reach it.
	Relays []string `json:"relays"`
	// RelayedPeers counts the connected peers that it reaches only through a relay.
	RelayedPeers int `json:"relayed_peers"`
	// Circuits counts the connections between other peers that run through it.
	Circuits int `json:"circuits"`
	// Filtered is set if its address filter leaves it no address that another machine can dial.
	Filtered bool `json:"filtered,omitempty"`
	// PortMappingFault says why no port is forwarded, though the peer was to ask its router for that.
	PortMappingFault string `json:"port_mapping_fault,omitempty"`
}

// Peer is a neighbour, as gossip last described it.
type Peer struct {
	ID string `json:"id"`
	// Load is the used share of its capacity, from 0 to 1.
	Load float64 `json:"load"`
	// Access is a decaying count of the reads and writes that it served.
	Access    float64 `json:"access"`
	Degree    int     `json:"degree"`
	Fixed     bool    `json:"fixed"`
	RTTMillis float64 `json:"rtt_ms"`
	// Reach is "direct" or "relayed", and Relay then the ID of the peer in between.
	Reach string `json:"reach"`
	Relay string `json:"relay,omitempty"`
}

// Invite holds the word that lets another peer join.
type Invite struct {
	Invite string `json:"invite"`
}

// File is a file or folder that a peer holds.
type File struct {
	CID  string `json:"cid"`
	Name string `json:"name"`
	Size int64  `json:"size"`
	// Kind is "pinned", "copy", "cache", or "part" if the peer has only some parts of it.
	Kind  string    `json:"kind"`
	Added time.Time `json:"added,omitzero"`
	Share
	// Damaged is set while some of its blocks are being fetched again.
	Damaged bool `json:"damaged,omitempty"`
	// Unreadable is set while its disk answers with errors, or is not mounted.
	Unreadable bool `json:"unreadable,omitempty"`
	// LastCopy is set by an unpin that has left the file with no durable copy on any peer.
	LastCopy bool `json:"last_copy,omitempty"`
}

// Share is what one peer keeps of a file that is held in parts. It is zero for any other file.
type Share struct {
	// Parts counts those that it keeps, out of the file's OfParts, and PartBytes is their size.
	Parts     int   `json:"parts,omitempty"`
	OfParts   int   `json:"of_parts,omitempty"`
	PartBytes int64 `json:"part_bytes,omitempty"`
}

// PutResult describes what was put.
type PutResult struct {
	CID  string `json:"cid"`
	Name string `json:"name"`
	Size int64  `json:"size"`
	// Pinned is set if the publisher keeps all of it.
	Pinned bool `json:"pinned"`
	// Copies is the number of durable copies made so far, the publisher's included.
	// Of a file that is held in parts, it counts the part that has the fewest.
	Copies int `json:"copies"`
	// Wanted is the number asked for. Those that are missing are made when peers have room.
	Wanted int `json:"wanted"`
	// Refused says why peers refused the missing copies; empty if none did.
	Refused string `json:"refused,omitempty"`
	// Skipped is the number of entries that could not be read.
	Skipped int `json:"skipped"`
	// Version is the number of the name's version that has this content.
	Version int `json:"version,omitempty"`
	// Pruned counts the versions that [PutOptions.Keep] has removed, or Replace beside
	// the previous one. If Keep has left more than were asked for, NotPrunedBecause is a clause that says why.
	Pruned           int    `json:"pruned,omitempty"`
	NotPrunedBecause string `json:"not_pruned_because,omitempty"`
	Naming
}

// GetResult describes what was got or pinned, and how.
type GetResult struct {
	CID  string `json:"cid"`
	Size int64  `json:"size"`
	// FoundBy is "local", "walk", "dht", or "known" if the peer knew who holds the file's parts.
	FoundBy string `json:"found_by"`
	// Hops is the length of the winning walk; 0 if there was none.
	Hops int `json:"hops"`
	// Sources is the number of peers that supplied blocks.
	Sources int `json:"sources"`
	// Kind is how this peer now holds it; empty if it does not.
	Kind string `json:"kind"`
	// MayBeOutdated is set if it was asked for by a name, and peers that did not answer may have a later version.
	MayBeOutdated bool `json:"may_be_outdated,omitempty"`
	// Path is where it was written.
	Path string `json:"path,omitempty"`
	// Trace lists the peers of the winning walk, from this one's neighbour to the holder.
	Trace []Hop `json:"trace,omitempty"`
}

// Hop is one peer on a walk.
type Hop struct {
	ID string `json:"id"`
	// Decision is what it did about a replica, or "served" for the holder.
	Decision string `json:"decision"`
	// To is the peer that was offered the replica ("passed") or that served the read ("referred"), if known.
	To string `json:"to,omitempty"`
}

// Setting is one setting of a running peer.
type Setting struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}
