// Package find supplies a download with the holders of its file: by walkers
// first, then from the DHT, and at last through the folders that the file lies in.
//
// It works in rounds, each one search by walkers. A round is walking until a
// holder is found. It is then claimed, and holds the holders back, until the hit
// arrives or is overdue. After that it is open, and passes holders on at once.
//
// The invariant is that a claimed round is neither replaced nor given up. A second
// claim would make a second path of replicas for one read, and a download that
// began without the hit would fetch a small file that is already on its way.
//
// Walkers get a head start, because only what they find is replicated: a DHT that
// won every race would keep a popular file from spreading. docs/internals/overlay.md is the
// specification.
package find

import (
	"slices"
	"time"

	"peerd/protocol"
	"peerd/protocol/gossip"
	"peerd/protocol/walk"
)

const (
	// The head start is headStartTrips round trips, which is what six steps take
	// with their pauses and the way back. It is at least minHeadStart, since on a
	// fast network busy peers cause more delay than links do. It is at most
	// maxHeadStart, since a file that only the DHT finds waits for that long.
	headStartTrips = 24
	minHeadStart   = 400 * time.Millisecond
	maxHeadStart   = 4 * time.Second

	// ManySourcesFrom is the size from which the DHT is asked for more holders
	// even though the walkers found one.
	ManySourcesFrom = 4 << 20

	// aloneRetry follows a round that reached nobody. The peer may be about to join.
	aloneRetry = 50 * time.Millisecond
)

// repeat spaces the rounds out, so that a missing file does not flood the network.
var repeat = protocol.Backoff{First: time.Second, Max: 4 * time.Second}

// DHT finds the peers that have announced a file. No method may block.
type DHT interface {
	// Enabled reports whether the operator lets downloads ask it.
	Enabled() bool
	// Empty reports whether it knows no other peer.
	Empty() bool
	// Providers calls found for each provider, and then done, all as timers would.
	// The calls may go on for a while after cancel.
	Providers(key protocol.Key, found func(protocol.PeerID), done func()) (cancel func())
}

// Config is what all finders of one peer share.
type Config struct {
	Env    protocol.Env
	Gossip *gossip.Gossip
	Walk   *walk.Walk
	DHT    DHT
	// Folders looks up the roots of some folders that a file lies in, and calls
	// done as a timer would. It may be nil.
	Folders func(file protocol.Key, done func([]protocol.Key)) (cancel func())
}

// Download takes what a [Finder] finds. No method may block.
type Download interface {
	// Add offers a holder, perhaps not for the first time.
	Add(walk.Holder)
	// Deliver offers the content that came inside a hit, and reports whether it was genuine.
	Deliver(walk.File) bool
	// Started reports whether any bytes have arrived.
	Started() bool
}

// Request says what to find.
type Request struct {
	Key      protocol.Key
	Download Download
	// Locate makes no replicas, as when only a part of the file is wanted.
	Locate bool
	// Timeout, unless 0, is when the caller gives up. The DHT gets at least half of it.
	Timeout time.Duration
}

// Method is a way of finding a file. Its text is that of metrics and traces.
type Method string

// The ways of finding a file.
const (
	ByWalk Method = "walk"
	ByDHT  Method = "dht"
)

// Result says how a file was found. The zero value is not at all.
type Result struct {
	By Method
	// Holder and Trail are the winning walker's.
	Holder protocol.PeerID
	Trail  []walk.Step
}

// Finder finds holders for one download.
type Finder struct {
	cfg     Config
	request Request
	result  Result
	closed  bool

	round     *round // the latest, or nil
	nextRound time.Time
	interval  time.Duration
	headStart time.Duration

	cancelLookup func() // set while the DHT is being asked
	dhtAnswered  bool   // a look-up has run to its end

	parent        *Finder // set if this one seeks a folder that the parent's file lies in
	folders       []*Finder
	cancelFolders func() // set while they are being looked up
}

// New returns a finder that does nothing before [Finder.Seek].
func New(cfg Config, r Request) *Finder {
	return &Finder{cfg: cfg, request: r, headStart: minHeadStart}
}

// Seek starts a round, unless the last one is recent or waits for its hit. Call
// it for as long as the holders at hand do not deliver.
func (f *Finder) Seek() {
	for _, folder := range f.folders {
		folder.Seek()
	}
	now := f.cfg.Env.Clock.Now()
	if f.closed || now.Before(f.nextRound) || f.round.claimed() {
		return
	}
	f.round.end()
	neighbours, _ := f.cfg.Gossip.Neighbours()
	f.headStart = f.headStartAmong(neighbours)
	if len(neighbours) == 0 && f.cfg.DHT.Empty() {
		f.nextRound = now.Add(aloneRetry)
	} else {
		f.interval = repeat.Next(f.interval)
		f.nextRound = now.Add(f.interval + f.Slack())
	}
	f.round = f.startRound()
}

// headStartAmong goes by the median link, so that one distant neighbour does not slow every search.
func (f *Finder) headStartAmong(neighbours []protocol.PeerID) time.Duration {
	if len(neighbours) == 0 {
		return 0
	}
	trips := make([]time.Duration, len(neighbours))
	for i, id := range neighbours {
		trips[i] = f.cfg.Env.Net.RTT(id)
	}
	slices.Sort(trips)
	headStart := min(headStartTrips*trips[len(trips)/2], maxHeadStart)
	if f.request.Timeout > 0 {
		headStart = min(headStart, f.request.Timeout/2)
	}
	return max(headStart, minHeadStart)
}

// Slack is how much longer a round takes here than on a fast network. The
// caller adds it to its own patience.
func (f *Finder) Slack() time.Duration { return max(f.headStart-minHeadStart, 0) }

// GiveUp ends the round if the DHT has said all that it knows and no hit is due,
// and reports whether it did.
func (f *Finder) GiveUp() bool {
	exhausted := f.dhtAnswered && f.cancelLookup == nil
	if !exhausted || f.round.claimed() {
		return false
	}
	f.round.end()
	return true
}

// Result says how the file has been found so far.
func (f *Finder) Result() Result { return f.result }

// Close stops the search. The download hears no more.
func (f *Finder) Close() {
	f.closed = true
	f.request.Download = nil // timers keep the finder for a while, and need not keep that
	f.round.end()
	for _, cancel := range []func(){f.cancelLookup, f.cancelFolders} {
		if cancel != nil {
			cancel()
		}
	}
	for _, folder := range f.folders {
		folder.Close()
	}
}

// note records how the file was found. The first holder counts, except that
// walkers outrank a provider record that has yielded nothing yet.
func (f *Finder) note(by Method, h walk.Holder, trail []walk.Step) {
	if f.parent != nil {
		f = f.parent
	}
	idleRecord := f.result.By == ByDHT && !f.request.Download.Started()
	if f.result.By != "" && !idleRecord {
		return
	}
	f.result.By = by
	if by != ByWalk {
		return
	}
	for _, id := range h.Via[min(len(trail), len(h.Via)):] { // without a hit, nobody decided
		trail = append(trail, walk.Step{Peer: id})
	}
	f.result.Holder, f.result.Trail = h.ID, trail
	f.request.Locate = true // one read makes one path of replicas
}
