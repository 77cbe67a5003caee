package names

import (
	"slices"
	"time"

	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// A ring that confirms a change may be one peer, or one side of a partition. If the
// publisher was restored, the other side may have a record that it has forgotten, with a
// higher number from a clock that was ahead. That record would win without a word when
// the sides meet. So a peer looks at its changes again whenever the ring gains a neighbour.

const (
	// maxRecent bounds the listed changes that are looked at again.
	maxRecent = 1024
	// recheckNames are read at once. A read brings as many records as it asks for names,
	// and on a large ring most are other peers'.
	recheckNames = 16
)

// recheckBackoff paces a series of checks. One would not do, since two rings take a while to merge.
var recheckBackoff = protocol.Backoff{First: time.Second, Max: 32 * time.Second}

// recentNames has the last names that this run has put or removed, oldest first.
type recentNames struct{ names []string }

func (r *recentNames) has(name string) bool { return slices.Contains(r.names, name) }

// note takes in some names that have been signed. Unless they are the latest changes, it drops them.
func (r *recentNames) note(names []string, latest bool) {
	for _, name := range names {
		r.names = slices.DeleteFunc(r.names, func(other string) bool { return other == name })
		if latest {
			r.names = append(r.names[max(len(r.names)+1-maxRecent, 0):], name)
		}
	}
}

// recheck is how far the series of checks has got.
type recheck struct {
	// The next check is due at a time, unless wait is 0.
	at   time.Time
	wait time.Duration
	// arrival is set from the arrival of a neighbour until the series has ended.
	arrival    bool
	neighbours []neighbour // as last seen
}

// neighbour is one process of a peer. One that has restarted may bring records too.
type neighbour struct {
	id   protocol.PeerID
	born uint64
}

// noticeArrivals follows every change of the name ring.
func (s *Service) noticeArrivals() {
	r, ordered := &s.recheck, s.cfg.Ordered.Ring
	before, arrived := r.neighbours, false
	r.neighbours = nil
	for _, m := range slices.Concat(ordered.Successors(), ordered.Predecessors()) {
		n := neighbour{m.ID, m.Born()}
		r.neighbours = append(r.neighbours, n)
		arrived = arrived || !slices.Contains(before, n)
	}
	if !arrived || len(s.ledger.recent.names) == 0 {
		return
	}
	r.arrival = true
	// A series under way is made longer and does not begin again, or churn would have it check every second.
	r.wait = min(r.wait, recheckBackoff.Max/4)
	s.Wake()
}

// toRecheck returns, in order, the names that the series is about.
func (s *Service) toRecheck() []string {
	names := s.ledger.provisionalNames()
	if s.recheck.arrival {
		names = append(names, s.ledger.recent.names...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// recheckIfDue makes sure that the provisional changes, and after an arrival the recent ones, still stand.
func (s *Service) recheckIfDue(t *task.Task) error {
	r, now := &s.recheck, s.cfg.Env.Clock.Now()
	hasProvisional := len(s.ledger.provisional) > 0
	if !s.hasPeers || !hasProvisional && !r.arrival {
		r.wait = 0
		return nil
	}
	if r.wait > 0 && now.Before(r.at) {
		return nil
	}
	last := r.wait == recheckBackoff.Max
	r.wait = recheckBackoff.Next(r.wait)
	r.at = now.Add(r.wait)
	err := s.publishOverruled(t, s.toRecheck())
	if err != nil && !hasProvisional {
		// These names are listed, so a ring that is busy with a change is no cause for a warning.
		s.cfg.Log.Debug("could not look at this peer's latest names again; will try again", "error", err)
		return nil
	}
	prolonged := r.wait < recheckBackoff.Max // by an arrival meanwhile
	if err != nil || !last || prolonged {
		return err
	}
	r.arrival, r.wait = false, 0
	return s.ledger.endProvisional(t)
}

// publishOverruled publishes those of some sorted names of which the ring does not show the ledger's record.
func (s *Service) publishOverruled(t *task.Task, names []string) error {
	for some := range slices.Chunk(names, recheckNames) {
		shown, _, err := s.readBack(t, some)
		if err != nil {
			return err
		}
		batch, err := s.ledger.getAll(t, some)
		if err != nil {
			return err
		}
		overruled := slices.DeleteFunc(batch, func(p *wire.Publication) bool {
			mine, theirs := p.GetRecord(), shown[p.GetRecord().GetName()]
			stands := sameRecord(mine, theirs) || !Live(mine) && theirs == nil
			return stands || s.ledger.isUnlisted(mine.GetName()) // a newer change, which its own command lists
		})
		if err := s.publish(t, overruled); err != nil {
			return err
		}
	}
	return nil
}
