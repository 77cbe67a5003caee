package overlay

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// pickPause comes before each pick, so that a newcomer draws from the whole
	// DHT and does not always take its inviter.
	pickPause = 50 * time.Millisecond
	// A peer that failed or refused is left alone for a time that doubles from
	// firstRetry to lastRetry, or to lastFixedRetry if the operator named it.
	firstRetry     = 250 * time.Millisecond
	lastRetry      = 30 * time.Second
	lastFixedRetry = 3 * time.Second
	// lostFor is how long a peer keeps trying a neighbour that it lost.
	lostFor = 24 * time.Hour
	// surplusFor is how long a peer keeps more links than it wants.
	surplusFor = time.Minute
	idleRound  = 5 * time.Second
)

func (o *Overlay) nudge() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// upkeep is the state of [Overlay.Run].
type upkeep struct {
	*Overlay
	opening sync.WaitGroup
	// attempts needs Overlay.mu.
	attempts map[peer.ID]*attempt
}

type attempt struct {
	running bool
	pick    bool // it counts toward the degree
	wait    time.Duration
	next    time.Time
}

// Run forms and mends the peer's own links until ctx ends.
//
// It keeps the fixed links up and picks random peers until it has its degree.
// It also goes on trying the neighbours that it lost: after a partition both
// sides have their degree again, and only such a link joins them.
func (o *Overlay) Run(ctx context.Context) {
	connected := &network.NotifyBundle{ConnectedF: func(network.Network, network.Conn) { o.nudge() }}
	o.cfg.Host.Network().Notify(connected)
	defer o.cfg.Host.Network().StopNotify(connected)
	u := upkeep{Overlay: o, attempts: map[peer.ID]*attempt{}}
	defer u.opening.Wait()
	defer o.cancel() // ends the attempts
	for {
		wait := idleRound
		o.locked(func() { wait = u.round(time.Now()) })
		select {
		case <-ctx.Done():
			return
		case <-o.wake:
		case <-time.After(max(wait, pickPause)):
			continue
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pickPause):
		}
	}
}

// round starts the attempts that are due, and returns how long it may rest.
func (u *upkeep) round(now time.Time) time.Duration {
	for id, since := range u.lost {
		if now.Sub(since) > lostFor {
			delete(u.lost, id)
		} else if u.hasRoom(false) && u.due(id, now) {
			u.try(id, false, lastRetry)
		}
	}
	for _, id := range u.cfg.Fixed {
		if u.due(id, now) {
			u.try(id, false, lastFixedRetry)
		}
	}
	u.balance(now)
	rest := idleRound
	for id, a := range u.attempts {
		if wait := a.next.Sub(now); wait > 0 {
			rest = min(rest, wait)
		} else if !a.running && wait < -2*lastRetry {
			delete(u.attempts, id)
		}
	}
	return rest
}

func (u *upkeep) due(id peer.ID, now time.Time) bool {
	a := u.attempts[id]
	return u.links[id] == nil && id != u.cfg.Host.ID() && (a == nil || !a.running && !now.Before(a.next))
}

// balance moves the number of picked links one step toward the degree.
func (u *upkeep) balance(now time.Time) {
	var picked []*link
	for _, l := range u.links {
		if l.opened && !l.fixed {
			picked = append(picked, l)
		}
	}
	if len(picked) > u.cfg.Degree {
		// The oldest goes: the newest may be all that spans a healed partition.
		slices.SortFunc(picked, func(a, b *link) int { return a.since.Compare(b.since) })
		if now.Sub(picked[len(picked)-1].since) > surplusFor {
			u.drop(picked[0])
		}
		return
	}
	missing := u.cfg.Degree - len(picked)
	for _, a := range u.attempts {
		if a.running && a.pick {
			missing--
		}
	}
	if missing <= 0 || !u.hasRoom(false) {
		return
	}
	if known := slices.DeleteFunc(u.cfg.Host.Known(), func(id peer.ID) bool { return !u.due(id, now) }); len(known) > 0 {
		u.try(known[rand.IntN(len(known))], true, lastRetry)
	}
}

func (u *upkeep) try(id peer.ID, pick bool, longestWait time.Duration) {
	a := u.attempts[id]
	if a == nil {
		a = &attempt{}
		u.attempts[id] = a
	}
	a.running, a.pick = true, pick
	u.opening.Go(func() {
		wasConnected := u.cfg.Host.Connected(id)
		err := u.open(id)
		if err == nil && !pick && !wasConnected {
			u.cfg.Host.Explore() // the DHT may have been split as well
		}
		u.locked(func() {
			a.running = false
			if a.wait = min(max(2*a.wait, firstRetry), longestWait); err == nil {
				a.wait = firstRetry
			} else if errors.Is(err, errRefused) {
				delete(u.lost, id)
			}
			a.next = time.Now().Add(a.wait)
		})
		u.nudge()
	})
}
