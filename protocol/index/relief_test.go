package index

import (
	"testing"
	"time"

	"peerd/policy"
	"peerd/protocol/wire"
)

// eager makes replicas at low rates, and soon.
func eager() Settings {
	return Settings{Active: true, Pointers: true, Shedding: true, HotRate: 1, ChainRate: 0.2, ShedRate: 3, Interval: step}
}

func only(active, pointers, shedding bool) Settings {
	s := DefaultSettings()
	s.Active, s.Pointers, s.Shedding = active, pointers, shedding
	return s
}

func TestAQuietNetworkMakesNoReplicasAndAnIdleOneSendsNothing(t *testing.T) {
	w := newWorld(t, 1, 30, DefaultSettings())
	w.put("sun")
	stop := w.floodWord(5, "sun")
	w.net.Run(2 * time.Minute)
	stop()
	for range 60 { // a burst is not a flood
		w.start(w.anyPeer(), Query{Text: "sea"}, func(Result) {})
	}
	w.net.Run(3 * time.Minute)
	before := w.messages
	w.net.Run(time.Minute)
	taken, ticking := w.sum(func(s Stats) int { return s.Taken }), w.those(func(p *testPeer) bool { return p.ticking })
	if taken > 0 || w.messages > before || len(ticking) > 0 {
		t.Errorf("%d replicas, then %d messages and %d timers", taken, w.messages-before, len(ticking))
	}
}

func TestEachSchemeRelievesAFloodAndItsReplicasExpire(t *testing.T) {
	const perSecond, seconds = 100, 10
	for name, c := range map[string]struct {
		settings Settings
		atWork   func(Stats) int
	}{
		"active":  {only(true, false, false), func(s Stats) int { return s.Placed }},
		"pushing": {only(false, false, true), func(s Stats) int { return s.Pushed }},
		"all":     {DefaultSettings(), func(s Stats) int { return s.ByPointer }},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 2, 30, c.settings)
			w.put("sun.jpg", "sun.txt")
			stop := w.flood(perSecond, func() string { return "sun" }, func(r Result) {
				if !r.Whole || len(r.Records) != 2 {
					t.Fatalf("%+v", r)
				}
			})
			w.net.Run(30 * time.Second)
			if busiest := w.busiest(seconds * time.Second); busiest > perSecond*seconds/3 || w.sum(c.atWork) == 0 {
				t.Errorf("the busiest peer has a load of %d, and the scheme has acted %d times", busiest, w.sum(c.atWork))
			}
			stop()
			w.net.Run(time.Minute)
			if w.sum(func(s Stats) int { return s.Replicas + s.Taken - s.Expired }) > 0 {
				t.Errorf("%d replicas are left", len(w.replicas("sun")))
			}
		})
	}
}

func TestAReplicaGoesDownTheChainToWhereItSavesMost(t *testing.T) {
	w := newWorld(t, 3, 100, only(true, false, false))
	key := string(keyOf("sun"))
	far := w.those(func(p *testPeer) bool {
		hops := 0
		for next, more := p.ring.NextHop(key); more; next, more = w.peer(next.ID).ring.NextHop(key) {
			hops++
		}
		return hops >= 3
	})[0]
	for range 20 * 30 {
		w.start(far, Query{Text: "sun"}, func(Result) {})
		w.net.Run(time.Second / 30)
	}
	if holders := w.replicas("sun"); len(holders) != 1 || holders[0] != far {
		t.Errorf("%d replicas, and the only requester has %d", len(holders), far.Stats().Replicas)
	}
}

func TestAPeerThatOnlyRoutesShedsByPull(t *testing.T) {
	w := newWorld(t, 4, 100, only(false, false, true))
	key := string(keyOf("sun"))
	var asker, router *testPeer
	for _, p := range w.live() {
		if next, more := p.ring.NextHop(key); more && w.peer(next.ID) != w.home("sun") {
			asker, router = p, w.peer(next.ID)
		}
	}
	for _, p := range w.those(func(p *testPeer) bool { return p != router }) {
		p.settings.ShedRate = 1000
	}
	for range 20 * 40 {
		w.start(asker, Query{Text: "sun"}, func(Result) {})
		w.net.Run(time.Second / 40)
	}
	if s := router.Stats(); s.Pulled != 1 || s.Pushed != 0 || asker.Stats().ByReplica == 0 {
		t.Errorf("the router has %+v, and the asker %+v", s, asker.Stats())
	}
}

func TestPointersAreRepairedUnderChurn(t *testing.T) {
	w := newWorld(t, 5, 100, only(false, true, false))
	w.put("sun")
	defer w.floodWord(10, "sun")()
	key := keyOf("sun")
	gateway := func(top uint32) *testPeer {
		return w.those(func(p *testPeer) bool { return p.ring.Owns(policy.GatewayKey(string(key), top)) })[0]
	}
	settle := func(when string) {
		w.net.Run(45 * time.Second)
		home := w.home("sun")
		for top := range uint32(wire.Gateways) {
			if g := gateway(top); g != home && g.pointers[key].home != home.env.Self {
				t.Fatalf("%s, gateway %d points to %q", when, top, g.pointers[key].home)
			}
		}
		w.check(w.anyPeer(), Query{Text: "sun"})
	}
	settle("at first")
	w.stop(gateway(uint32(key[0]>>4+8) % wire.Gateways))
	settle("after a gateway has crashed")
	w.stop(w.home("sun"))
	settle("after the home has crashed")
	broken := w.sum(func(s Stats) int { return s.Broken })
	w.addAt(string(key))
	settle("after a newcomer has become the home")
	if after := w.sum(func(s Stats) int { return s.Broken }); broken == 0 || after == broken {
		t.Errorf("%d pointers were found broken after the crash, and %d after the join", broken, after-broken)
	}
}

func TestAPutWaitsForEveryReplica(t *testing.T) {
	w := newWorld(t, 6, 12, DefaultSettings())
	w.put("sun one")
	p := w.before(w.home("sun"), 5)
	fromReplica := func() {
		t.Helper()
		w.net.Run(step)
		before := p.Stats().ByReplica
		w.check(p, Query{Text: "sun"})
		if p.Stats().ByReplica == before {
			t.Fatal("the replica did not answer")
		}
	}
	p.Hold("sun")
	fromReplica()
	w.put("sun two")
	w.remove("sun one")
	fromReplica()
	w.put(numbered("sun %d", 2*wire.MaxEntries)...)
	fromReplica()

	p.cutOff = true
	start := w.net.Now()
	w.remove("sun two")
	if took := w.net.Now().Sub(start); p.answer(keyOf("sun"), &wire.Question{Text: "sun"}).GetWhole() || took > (promiseSteps+2)*step {
		t.Errorf("a replica that was cut off still answers after a removal, or that took too long: %v", took)
	}
}

func TestAReplicaOfALostHomeIsStaleNoLongerThanItsPromise(t *testing.T) {
	w := newWorld(t, 7, 12, DefaultSettings())
	w.put("sun one", "sun two")
	home := w.home("sun")
	p, dead := w.before(home, 5), home.env.Self
	p.Hold("sun")
	w.net.Run(step / 2)
	w.stop(home)
	for _, other := range w.live() {
		other.cfg.Catalog.Unreachable(dead)
	}
	start := w.net.Now()
	w.remove("sun one")
	w.net.Run(start.Add(promiseSteps * step).Sub(w.net.Now()))
	w.check(p, Query{Text: "sun"})
	w.net.Run(2 * step)
	if r := p.replicas[keyOf("sun")]; r.home != w.home("sun").env.Self || len(r.rows) != 1 {
		t.Errorf("the replica has %d entries from %q", len(r.rows), r.home)
	}
}
