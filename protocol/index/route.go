package index

import (
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// askSteps is how long a sub-query is repeated. It outlasts the repair of the ring.
const askSteps = 12

// ask sends a sub-query until it is answered, the first time straight to holder
// if that is set. It calls done with the answer or nil, unless the search has ended.
func (s *search) ask(key wordKey, q *wire.Question, holder protocol.PeerID, done func(protocol.PeerID, *wire.Answer)) {
	x := s.x
	id, deadline, tries := x.env.Rand.Uint64(), x.now().Add(askSteps*x.step), 0
	var pause time.Duration // after an answer that says busy
	var send func()
	repeatAfter := func(wait time.Duration) {
		sent := tries
		x.env.Clock.After(wait, func() {
			switch {
			case x.asks[id] == nil || sent != tries:
			case s.ended || x.now().After(deadline):
				x.answered("", id, nil)
			default:
				send()
			}
		})
	}
	send = func() {
		tries++
		pause = protocol.Backoff{First: x.beat / 8, Max: x.beat}.Next(pause)
		repeatAfter(x.step)
		x.originate(key, &wire.Ask{Origin: x.contact(), Id: id, Question: q}, holder)
		holder = ""
	}
	x.asks[id] = func(from protocol.PeerID, a *wire.Answer) {
		if a.GetBusy() {
			repeatAfter(pause)
			return
		}
		delete(x.asks, id)
		if !s.ended {
			done(from, a)
		}
	}
	send()
}

func (x *Index) answered(from protocol.PeerID, id uint64, a *wire.Answer) {
	if take := x.asks[id]; take != nil {
		take(from, a)
	}
}

func (x *Index) contact() *wire.Contact {
	c := &wire.Contact{Id: []byte(x.env.Self)}
	if addrs := x.ring.Config().Addrs; addrs != nil {
		all := addrs()
		c.Addrs = all[:min(len(all), wire.MaxMemberAddrs)]
	}
	return c
}

func (x *Index) originate(key wordKey, ask *wire.Ask, holder protocol.PeerID) {
	if holder != "" && holder != x.env.Self {
		x.stats.Routed++
		x.hop(holder, key, ask, func(*wire.Reply) {})
		return
	}
	if x.settings.Pointers {
		ask.Gateway = new(x.gateway(key))
	}
	x.receive(x.env.Self, key, ask)
}

// gateway returns the next one clockwise, unless only the one before is in
// sight: the peers just past a gateway have the longest way to the next.
func (x *Index) gateway(key wordKey) uint32 {
	self, _ := x.ring.Self()
	next := policy.Gateway(self.Position, string(key))
	last := (next + wire.Gateways - 1) % wire.Gateways
	if x.inSight(policy.GatewayKey(string(key), last)) && !x.inSight(policy.GatewayKey(string(key), next)) {
		return last
	}
	return next
}

// inSight reports whether a key's owner is one hop away.
func (x *Index) inSight(key string) bool {
	_, found := x.ring.Nearby(key)
	return found
}

// receive answers a sub-query, or passes it on.
func (x *Index) receive(from protocol.PeerID, key wordKey, ask *wire.Ask) {
	a := x.answer(key, ask.GetQuestion())
	if len(ask.GetQuestion().GetFrom()) == 0 { // later stretches do not come by the tree
		x.count(key, from, ask.GetChain(), a != nil)
	}
	if a != nil {
		x.stats.Answered++
		x.deliver(ask, a)
		return
	}
	x.stats.Routed++
	x.forward(key, ask)
}

func (x *Index) deliver(ask *wire.Ask, a *wire.Answer) {
	origin := protocol.PeerID(ask.GetOrigin().GetId())
	if learn := x.ring.Config().Learn; learn != nil && origin != x.env.Self {
		learn(origin, ask.GetOrigin().GetAddrs())
	}
	a.Id = ask.GetId()
	x.send(origin, &wire.Index{Body: &wire.Index_Answer{Answer: a}})
}

// forward moves a sub-query on by one hop, and by another way if that hop is silent.
func (x *Index) forward(key wordKey, ask *wire.Ask) {
	onward := &wire.Ask{Origin: ask.GetOrigin(), Id: ask.GetId(), Question: ask.GetQuestion(), Hops: ask.GetHops() + 1, Chain: x.flows[key].report()}
	p, pointed := x.pointers[key]
	next, found := p.home, pointed
	onward.Pointed = pointed
	if !pointed {
		var m ring.Member
		m, onward.Gateway, found = x.nextHop(key, ask.Gateway)
		next = m.ID
	}
	if !found || onward.GetHops() > wire.MaxHops {
		x.deliver(ask, &wire.Answer{Busy: true})
		return
	}
	if pointed {
		x.stats.ByPointer++
	}
	x.hop(next, key, onward, func(r *wire.Reply) {
		notTaken := r == nil || r.GetRefused()
		if pointed && notTaken {
			x.dropPointer(key, next)
		} else if r == nil {
			x.ring.Suspect(next)
		}
		if r == nil && x.ring.Detour(next) {
			x.forward(key, onward)
		}
	})
}

// nextHop heads for the gateway, until it is reached or the home is in sight.
// It returns the gateway that still lies ahead.
func (x *Index) nextHop(key wordKey, gateway *uint32) (next ring.Member, ahead *uint32, found bool) {
	if gateway != nil && !x.inSight(string(key)) {
		next, found = x.ring.NextHop(policy.GatewayKey(string(key), *gateway))
		if found {
			return next, gateway, true
		}
	}
	next, found = x.ring.NextHop(string(key))
	return next, nil, found
}

func (x *Index) hop(to protocol.PeerID, key wordKey, ask *wire.Ask, done func(*wire.Reply)) {
	x.call(to, key, []time.Duration{x.beat}, &wire.Index{Body: &wire.Index_Ask{Ask: ask}}, done)
}
