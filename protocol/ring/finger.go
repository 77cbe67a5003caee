package ring

import (
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// The pause between two sweeps of the fingers doubles while they find nothing new.
const (
	minSweepPauseSteps = 2
	maxSweepPauseSteps = 64
)

// On a ring with more than nearLevels fingers, a peer pauses at least largeRingPauseSteps:
// a new finger costs a connection, and a stale one at most a hop.
const (
	nearLevels          = 4
	largeRingPauseSteps = 16
)

// fingerTable holds the long links. Finger 0 is the successor, and finger i+1 is
// finger i's finger i.
type fingerTable struct {
	fingers  []Member // the zero Member marks one that failed
	sweeping bool     // they are being asked for, one level after the other
	hurried  bool     // the next step sweeps, whatever the pause
	// around is the two nearest peers at the last step. A change of them hurries a sweep.
	around     [2]protocol.PeerID
	news       bool          // the sweep under way has changed a finger
	moved      bool          // it has replaced one that drifted
	nextSweep  int           // step
	sweepPause time.Duration // before that step
}

func (r *Ring) hurryFingers() { r.nextSweep, r.sweepPause = 0, 0 }

func (r *Ring) refreshFingers() {
	if around := [...]protocol.PeerID{r.links[ahead].id, r.links[behind].id}; around != r.around {
		r.around = around
		r.hurryFingers()
	}
	due := r.steps >= r.nextSweep || r.hurried
	if r.sweeping || !due {
		return
	}
	if len(r.sides[ahead]) == 0 {
		r.fingers = nil
		return
	}
	r.sweeping, r.news, r.hurried = true, false, false
	r.setFinger(0, r.sides[ahead][0])
	if r.cfg.KeyFingers {
		r.sweepKeys(1, r.sides[ahead][min(1, len(r.sides[ahead])-1)].Position)
	} else {
		r.sweepHops(0)
	}
}

func (r *Ring) setFinger(level int, m Member) {
	if level == len(r.fingers) {
		r.fingers = append(r.fingers, Member{})
	}
	r.news = r.news || r.fingers[level].ID != m.ID
	r.fingers[level] = m
}

// endSweep keeps the given number of fingers.
func (r *Ring) endSweep(levels int) {
	r.news = r.news || levels != len(r.fingers)
	r.fingers = r.fingers[:levels]
	r.sweeping, r.moved = false, false
	backoff := protocol.Backoff{First: minSweepPauseSteps * r.cfg.Step, Max: maxSweepPauseSteps * r.cfg.Step}
	if levels > nearLevels {
		backoff.First = largeRingPauseSteps * r.cfg.Step
	}
	if r.news {
		r.sweepPause = 0
	}
	r.sweepPause = backoff.Next(r.sweepPause)
	r.nextSweep = r.steps + int(r.sweepPause/r.cfg.Step)
}

// sweepInterrupted ends a sweep if this peer has stepped aside since it began,
// and so has dropped the fingers that the sweep builds on.
func (r *Ring) sweepInterrupted() bool {
	if len(r.fingers) > 0 {
		return false
	}
	r.endSweep(0)
	return true
}

// sweepHops asks one finger for the next.
func (r *Ring) sweepHops(level int) {
	finger := r.fingers[level]
	skip := func() { // the fingers beyond are still of use
		r.news = true
		if level+1 < len(r.fingers) {
			r.sweepHops(level + 1)
		} else {
			r.endSweep(len(r.fingers))
		}
	}
	if finger.wire == nil {
		skip()
		return
	}
	r.call(finger.ID, r.once, &wire.Ring{Body: &wire.Ring_Finger{Finger: &wire.Finger{Level: uint32(level)}}}, func(answer *wire.Ring) {
		if r.sweepInterrupted() {
			return
		}
		if answer == nil {
			r.Suspect(finger.ID)
		}
		w := answer.GetFinger().GetMember()
		if w == nil || answer.GetSender() == nil {
			skip()
			return
		}
		switch next := r.member(w); {
		case level+1 == wire.MaxFingers || !between(r.member(answer.GetSender()), next, r.self):
			r.endSweep(level + 1)
		case r.Failed(next.ID):
			skip()
		case r.drifted(level+1, next):
			if !r.moved {
				r.fingers[level+1], r.moved = next, true
			}
			r.sweepHops(level + 1)
		default:
			r.setFinger(level+1, next)
			r.sweepHops(level + 1)
		}
	})
}

// drifted reports whether a finger works, and would be replaced by
// a far peer. That is no cause for hurry, and a sweep does it once: a finger is
// exact only when those below it are, so the others would soon move again.
func (r *Ring) drifted(level int, next Member) bool {
	if level >= len(r.fingers) {
		return false
	}
	old := r.fingers[level]
	works := old.wire != nil && between(r.fingers[level-1], old, r.self)
	isFar := indexOf(r.sides[ahead], next.ID) < 0
	return works && isFar && old.ID != next.ID
}

func (r *Ring) answerFinger(ask *wire.Finger) *wire.Ring_Finger {
	answer := &wire.Finger{Level: ask.GetLevel()}
	if level := int(ask.GetLevel()); level == 0 && len(r.sides[ahead]) > 0 {
		answer.Member = r.sides[ahead][0].wire
	} else if level < len(r.fingers) {
		answer.Member = r.fingers[level].wire
	}
	return &wire.Ring_Finger{Finger: answer}
}

// sweepKeys finds the owner of the first doubling that the fingers so far do not
// reach. It asks the old finger first, so an unchanged ring costs no search.
func (r *Ring) sweepKeys(level int, reach string) {
	key, more := policy.Doubling(r.self.Position, reach)
	exists := more && validPosition(key)
	if !exists || level == wire.MaxFingers {
		r.endSweep(level)
		return
	}
	var old Member
	if level < len(r.fingers) {
		old = r.fingers[level]
	}
	located := func(owner Owner, found bool) {
		if r.sweepInterrupted() {
			return
		}
		switch {
		case !found:
			r.news = true
			if old.wire != nil {
				r.Suspect(old.ID)
			}
			r.endSweep(len(r.fingers))
		case !between(r.fingers[level-1], owner.Member, r.self):
			r.endSweep(level)
		default:
			r.setFinger(level, owner.Member)
			r.sweepKeys(level+1, owner.End)
		}
	}
	if old.wire != nil {
		r.locateFrom(old.ID, key, located)
	} else {
		r.Locate(key, located)
	}
}
