package scatter

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"peerd/internal/lab/sim/memnet"
	"peerd/internal/part"
	"peerd/protocol/copies"
	"peerd/protocol/ring/call"
)

const (
	partSize = 8 << 20
	// maxSending is how many parts a put has on their way at once, as in the daemon.
	maxSending = 6
	// repairAfter is every peer's --repair-after.
	repairAfter = 10 * time.Minute
	// The pool is at rest once no copy has come or gone for restTime, which outlasts the longest back-off.
	restTime    = 2 * time.Minute
	restTimeout = 24 * time.Hour
	// The other files have otherParts parts, of up to a peer's capacity over otherPartsPerPeer.
	// Parts that large fill the pool in few messages.
	otherParts        = 4
	otherPartsPerPeer = 40
)

var errNoRoom = errors.New("the pool has no room for a file; lower --fill")

// world is one run.
type world struct {
	interrupted func() error
	rng         *rand.Rand
	net         *memnet.Net
	capacity    int64
	// peers has those that run. One that is lost gives its place to a new one, with another ID.
	peers    []*simPeer
	joined   int
	contents int
	lastMove time.Time
}

func newWorld(ctx context.Context, e Experiment, seed uint64) (*world, error) {
	rng := rand.New(rand.NewPCG(seed, 0))
	w := &world{
		interrupted: ctx.Err, rng: rng, net: memnet.New(e.Peers+e.Losses, rng),
		capacity: int64(e.Capacity) * partSize, peers: make([]*simPeer, e.Peers),
	}
	for place := range w.peers {
		if err := w.join(place); err != nil {
			return nil, err
		}
	}
	return w, nil
}

// runUntil lets time pass in steps until a condition holds.
func (w *world) runUntil(step time.Duration, holds func() bool) error {
	for deadline := w.net.Now().Add(restTimeout); !holds(); w.net.Run(step) {
		if err := w.interrupted(); err != nil {
			return err
		}
		if w.net.Now().After(deadline) {
			return fmt.Errorf("the pool is still busy after %v", restTimeout)
		}
	}
	return nil
}

func (w *world) rest() error {
	w.lastMove = w.net.Now()
	return w.runUntil(restTime/4, func() bool { return w.net.Now().Sub(w.lastMove) >= restTime })
}

// replace loses a peer for good, and waits for the repairs and for the copies that drift to its successor.
func (w *world) replace(place int) error {
	w.peers[place].crash()
	if err := w.join(place); err != nil {
		return err
	}
	w.net.Run(repairAfter)
	return w.rest()
}

// fill puts other files until they take a share of the pool.
func (w *world) fill(share float64) error {
	for left := int64(share * float64(w.capacity) * float64(len(w.peers))); left > 0; {
		size := 1 + w.rng.Int64N(w.capacity/otherPartsPerPeer)
		if _, err := w.put(otherParts, size); err != nil {
			return err
		}
		left -= Copies * otherParts * size
	}
	return w.rest()
}

func (w *world) newContent() cid.Cid {
	w.contents++
	hash, _ := multihash.Sum([]byte(memnet.Name(w.contents)), multihash.SHA2_256, -1) // that hash cannot fail
	return cid.NewCidV1(cid.Raw, hash)
}

// put has a random peer put a file without a pin, and returns its parts once they all have their copies.
func (w *world) put(count int, size int64) ([]cid.Cid, error) {
	upload, err := w.peers[w.rng.IntN(len(w.peers))].machine.BeginUpload(Copies, cid.Undef)
	if err != nil {
		return nil, err
	}
	defer upload.Abandon()
	parts := make([]cid.Cid, count)
	place := func(i int, next func()) {
		parts[i] = part.New([]part.Member{{CID: w.newContent()}}).CID()
		upload.Place(parts[i], size, false, func(copies.Outcome, error) { next() }) // the commit reports any failure again
	}
	var failure error
	ended := false
	call.Each(count, maxSending, place, func() {
		total := int64(count) * size
		upload.Commit(w.newContent(), total, total, func(o copies.Outcome, err error) {
			if err == nil && o.Copies < Copies {
				err = errNoRoom
			}
			failure, ended = err, true
		})
	})
	if err := w.runUntil(transferTime, func() bool { return ended }); err != nil {
		return nil, err
	}
	return parts, failure
}

func (w *world) holderSets(parts []cid.Cid) (sets holderSets) {
	for _, id := range parts {
		var set []int
		for place, p := range w.peers {
			if p.File(id).Copy {
				set = append(set, place)
			}
		}
		sets = append(sets, set)
	}
	slices.SortFunc(sets, slices.Compare)
	return slices.CompactFunc(sets, slices.Equal)
}
