// Package activity remembers what a peer is doing and has just done, for people
// to watch. Unlike metrics, it names files and peers.
package activity

import (
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// These bound the lookups, the decisions and the names that are remembered.
	maxRecent = 20
	maxNames  = 1024
	// Lookups of one file within repeatWindow count as the first: a video
	// player makes one for each seek.
	repeatWindow = 10 * time.Second
)

// Transfer is a download under way.
type Transfer struct {
	Root       cid.Cid
	Background bool
	Began      time.Time
	// Received counts the bytes from other peers. Total is 0 if it is not known.
	Received, Total int64
}

// Lookup is a search for a file that has ended.
type Lookup struct {
	Root cid.Cid
	At   time.Time
	// Result is "walk", "dht" or "miss".
	Result string
	// Path leads from a neighbour to the holder, if walkers won.
	Path []Hop
}

// Hop is a peer on a walk, and what it did.
type Hop struct {
	Peer     peer.ID
	Decision string
}

// Decision is what this peer did about a file that passed through it.
type Decision struct {
	Root     cid.Cid
	At       time.Time
	Decision string
}

// Log is safe for concurrent use, and its zero value is ready.
type Log struct {
	mu        sync.Mutex
	transfers []*Transfer
	lookups   []Lookup
	decisions []Decision
	names     map[cid.Cid]string
}

// Called notes the name that a file was asked for by, since a file that comes
// from another peer brings none.
func (l *Log) Called(root cid.Cid, name string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.names == nil || len(l.names) >= maxNames {
		l.names = map[cid.Cid]string{}
	}
	l.names[root] = name
}

// Name returns what a file was last called, if that is remembered.
func (l *Log) Name(root cid.Cid) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.names[root]
}

// Begin lists a transfer until [Log.End]. Only the log may touch the result.
func (l *Log) Begin(root cid.Cid, background bool) *Transfer {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := &Transfer{Root: root, Background: background, Began: time.Now()}
	l.transfers = append(l.transfers, t)
	return t
}

// Advance adds received bytes to a transfer, and sets its total unless that is 0.
func (l *Log) Advance(t *Transfer, received, total int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t.Received, t.Total = t.Received+received, max(t.Total, total)
}

// End takes a transfer off the list.
func (l *Log) End(t *Transfer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.transfers = slices.DeleteFunc(l.transfers, func(other *Transfer) bool { return other == t })
}

// Looked notes how a search ended.
func (l *Log) Looked(root cid.Cid, result string, path []Hop) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !slices.ContainsFunc(l.lookups, func(old Lookup) bool {
		return old.Root == root && old.Result == result && time.Since(old.At) < repeatWindow
	}) {
		l.lookups = push(l.lookups, Lookup{Root: root, At: time.Now(), Result: result, Path: path})
	}
}

// Decided notes a replication decision.
func (l *Log) Decided(root cid.Cid, decision string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.decisions = push(l.decisions, Decision{Root: root, At: time.Now(), Decision: decision})
}

func push[T any](newestFirst []T, item T) []T {
	return slices.Insert(newestFirst[:min(len(newestFirst), maxRecent-1)], 0, item)
}

// Read returns the transfers, oldest first, and the rest, newest first.
func (l *Log) Read() (transfers []Transfer, lookups []Lookup, decisions []Decision) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, t := range l.transfers {
		transfers = append(transfers, *t)
	}
	return transfers, slices.Clone(l.lookups), slices.Clone(l.decisions)
}
