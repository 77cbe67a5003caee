package overlay

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
)

const (
	// pickPause comes before each pick, so that a newcomer draws from the whole
	// DHT and does not always take its inviter.
	pickPause = 50 * time.Millisecond
	// idleCheck is the longest time between two checks of the links. Nothing says
	// when the DHT has learnt of another peer.
	idleCheck = 5 * time.Second
	// retryLostFor is how long a peer keeps trying a neighbour that it lost.
	retryLostFor = 24 * time.Hour
	// keepSurplusFor is how long a peer keeps more links than it wants.
	keepSurplusFor = time.Minute
	// forgetAttemptAfter is how long a back-off outlives its last use.
	forgetAttemptAfter = time.Minute
)

// A peer that failed or refused is left alone for a while: less so if the operator named it.
var (
	linkRetry      = protocol.Backoff{First: 250 * time.Millisecond, Max: 30 * time.Second}
	fixedLinkRetry = protocol.Backoff{First: linkRetry.First, Max: 3 * time.Second}
)

// upkeep is the state of [Overlay.Run].
type upkeep struct {
	active    bool
	nextCheck time.Time // zero if none is planned
	attempts  map[peer.ID]*attempt
	lost      map[peer.ID]time.Time // picked neighbours that went away, and when
}

// attempt is the latest try to link to a peer.
type attempt struct {
	running bool
	pick    bool // it counts toward the degree
	wait    time.Duration
	next    time.Time
}

// Run forms and repairs the peer's own links until ctx ends. It keeps the fixed
// links up, picks random peers until it has its degree, and tries those that it lost.
func (o *Overlay) Run(ctx context.Context) {
	connected := &network.NotifyBundle{ConnectedF: func(network.Network, network.Conn) { o.cfg.Loop.Post(o.checkLinksSoon) }}
	o.cfg.Host.Network().Notify(connected)
	defer o.cfg.Host.Network().StopNotify(connected)
	o.cfg.Loop.Do(func() {
		o.upkeep.active = true
		o.checkLinks()
	})
	<-ctx.Done()
	o.cfg.Loop.Do(func() { o.upkeep.active = false })
}

func (o *Overlay) checkLinksSoon() { o.checkLinksWithin(pickPause) }

// checkLinksWithin plans a check, unless an earlier one is planned.
func (o *Overlay) checkLinksWithin(d time.Duration) {
	u := &o.upkeep
	due := o.env.Clock.Now().Add(d)
	if !u.nextCheck.IsZero() && !due.Before(u.nextCheck) {
		return
	}
	u.nextCheck = due
	o.env.Clock.After(d, func() {
		if u.nextCheck.Equal(due) {
			u.nextCheck = time.Time{}
			o.checkLinks()
		}
	})
}

// checkLinks starts the attempts that are due, and plans the next check.
func (o *Overlay) checkLinks() {
	u, now := &o.upkeep, o.env.Clock.Now()
	if !u.active {
		return
	}
	for id, since := range u.lost {
		if now.Sub(since) > retryLostFor {
			delete(u.lost, id)
		} else if o.hasRoom(false) && o.mayTry(id, now) {
			o.try(id, false, linkRetry)
		}
	}
	for _, id := range o.cfg.Fixed {
		if o.mayTry(id, now) {
			o.try(id, false, fixedLinkRetry)
		}
	}
	o.approachDegree(now)
	rest := idleCheck
	for id, a := range u.attempts {
		if a.next.After(now) {
			rest = min(rest, a.next.Sub(now))
		} else if !a.running && now.Sub(a.next) > forgetAttemptAfter {
			delete(u.attempts, id)
		}
	}
	o.checkLinksWithin(max(rest, pickPause))
}

func (o *Overlay) mayTry(id peer.ID, now time.Time) bool {
	if o.links[id] != nil || id == o.cfg.Host.ID() {
		return false
	}
	a := o.upkeep.attempts[id]
	return a == nil || !a.running && !now.Before(a.next)
}

// approachDegree moves the number of picked links one step toward the degree.
func (o *Overlay) approachDegree(now time.Time) {
	var picked []*link
	for _, l := range o.links {
		if l.picked() {
			picked = append(picked, l)
		}
	}
	if len(picked) > o.cfg.Degree {
		// The oldest goes: the newest may be all that spans a healed partition.
		slices.SortFunc(picked, func(a, b *link) int { return a.since.Compare(b.since) })
		if now.Sub(picked[len(picked)-1].since) > keepSurplusFor {
			o.drop(picked[0])
		}
		return
	}
	missing := o.cfg.Degree - len(picked)
	for _, a := range o.upkeep.attempts {
		if a.running && a.pick {
			missing--
		}
	}
	if missing <= 0 || !o.hasRoom(false) {
		return
	}
	candidates := slices.DeleteFunc(o.cfg.Host.Known(), func(id peer.ID) bool { return !o.mayTry(id, now) })
	if len(candidates) > 0 {
		o.try(candidates[o.env.Rand.IntN(len(candidates))], true, linkRetry)
	}
}

func (o *Overlay) try(id peer.ID, pick bool, retry protocol.Backoff) {
	a := o.upkeep.attempts[id]
	if a == nil {
		a = &attempt{}
		o.upkeep.attempts[id] = a
	}
	a.running, a.pick = true, pick
	o.running.Go(func() {
		wasConnected := o.cfg.Host.Connected(id)
		err := o.open(id)
		rejoined := err == nil && !pick && !wasConnected
		if rejoined {
			o.cfg.Host.Explore() // the DHT may have been split as well
		}
		o.cfg.Loop.Do(func() {
			if err == nil {
				a.wait = 0
			} else if errors.Is(err, errRefused) {
				delete(o.upkeep.lost, id)
			}
			a.running, a.wait = false, retry.Next(a.wait)
			a.next = o.env.Clock.Now().Add(a.wait)
			o.checkLinksSoon()
		})
	})
}
