package ring

import (
	"cmp"
	"time"

	"peerd/protocol"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

// DefaultStep is the time between two rounds of upkeep.
const DefaultStep = 2 * time.Second

// Balance is the rule by which boundaries move.
type Balance int

const (
	// Fixed never moves a boundary.
	Fixed Balance = iota
	// Quantiles counts the whole ring, and moves all boundaries at once to
	// where they divide the records evenly.
	Quantiles
	// Predecessors is Waon's rule: a peer that owns more than the mean of itself
	// and its predecessors moves forward.
	Predecessors
)

// Config sets up one peer's side of one ring. Only Env is required.
type Config struct {
	// Env's transport must also carry a message from the peer to itself.
	Env      protocol.Env
	Instance uint32
	// Step scales every interval and timeout. A shorter one notices silent
	// peers sooner, and costs more when idle.
	Step    time.Duration
	Balance Balance
	// TicksWith, if set, is another ring of this peer that was made just now, with the same
	// step. Both then do their upkeep at the same moment, so that an idle peer wakes once.
	TicksWith *Ring
	// Position is where this peer joins. Without one it joins beside its nearest peer.
	Position string
	// AnySeat joins beside the first member met instead.
	JoinAnywhere bool
	// AnySeat has the same effect.
	//
	// Deprecated: Use JoinAnywhere.
	AnySeat bool
	// KeyFingers places fingers at doubling distances between keys, as Chord does.
	// FingersOnly routes as Chord's basic lookup does, without the peers on each side.
	KeyFingers, FingersOnly bool
	// Addrs returns where this peer can be dialled, and Learn is told that of others.
	Addrs func() [][]byte
	Learn func(id protocol.PeerID, addrs [][]byte)
	// Connected lists the peers that the transport is in touch with. A peer that
	// has stepped aside, or has lost all the members that it knew, finds the ring through them.
	Connected func() []protocol.PeerID
}

// Records is what a ring divides among its peers.
type Records interface {
	// Load returns how many records lie in this peer's range, and whether that
	// range has been handed over in full.
	Load() (records int, settled bool)
	// KeyAt returns the key of one of them, counted clockwise from the peer's
	// position. No key may begin with another.
	KeyAt(rank int) (string, bool)
}

type state int

const (
	outside state = iota // it has yet to join
	inside
	aside // it uses the ring without being a member, until it rejoins
	left
)

// Ring is one peer's side of the protocol.
type Ring struct {
	cfg     Config
	env     protocol.Env
	calls   *call.Table[wire.Ring]
	records Records
	phase   time.Duration // from its making to its first tick
	// A beat is a quarter of a step: the time that one answer may take. The
	// others list the waits of calls that are sent one, three and eight times.
	beat                     time.Duration
	once, thrice, eightTimes []time.Duration

	state state
	// self's version rises with every change of it, so that others can tell the later word.
	self    Member
	founded bool
	steps   int
	// outlived is set once other peers' word has raised self's born.
	outlived bool

	views
	failures
	routes
	fingerTable
	joining *joining
	// near lists members that are close on the network below, for newcomers to time.
	near []Member
	balancing
	shedding
}

// New returns a peer that is not on the ring yet, and starts its upkeep.
func New(cfg Config) *Ring {
	cfg.Step = cmp.Or(cfg.Step, DefaultStep)
	cfg.JoinAnywhere = cfg.JoinAnywhere || cfg.AnySeat
	r := &Ring{cfg: cfg, env: cfg.Env, calls: call.NewTable[wire.Ring](cfg.Env), beat: cfg.Step / 4}
	for range 8 {
		r.eightTimes = append(r.eightTimes, r.beat)
	}
	r.once, r.thrice = r.eightTimes[:1], r.eightTimes[:3]
	born := uint64(max(1, r.now().UnixNano()))
	r.self = Member{ID: r.env.Self, wire: &wire.Member{Id: []byte(r.env.Self), Born: born, Version: born}}
	r.stamp, r.counted = born, neverCounted
	r.lastSearch = uint64(r.env.Rand.Uint32())
	r.suspects, r.searches = map[protocol.PeerID]bool{}, map[uint64]func(Owner, bool){}
	// Peers that start together do not tick together.
	if cfg.TicksWith != nil {
		r.phase = cfg.TicksWith.phase
	} else {
		r.phase = r.cfg.Step * time.Duration(1+r.env.Rand.IntN(phases)) / phases
	}
	r.env.Clock.After(r.phase, r.tick)
	return r
}

// phases is the number of moments in a step at which a peer may tick.
const phases = 16

// Found starts a new ring with this peer alone on it.
// It does nothing to a peer that has a place already.
func (r *Ring) Found() {
	r.founded = r.founded || r.state == outside
	r.Resume(r.cfg.Position)
}

// Resume puts this peer at a position on a ring that exists elsewhere. It is
// alone until it meets that ring.
func (r *Ring) Resume(position string) {
	if r.state != outside {
		return
	}
	r.Readdress()
	r.state, r.joining = inside, nil
	r.self = r.self.movedTo(position, r.self.Version()+1)
	r.changed(true)
}

// Readdress asks [Config.Addrs] again where this peer can be dialled.
func (r *Ring) Readdress() {
	if r.cfg.Addrs == nil {
		return
	}
	addrs := r.cfg.Addrs()
	r.self = r.self.movedTo(r.self.Position, r.self.Version()+1)
	r.self.wire.Addrs = addrs[:min(len(addrs), wire.MaxMemberAddrs)]
	if r.state == inside {
		r.changed(true)
	}
}

// Leave takes this peer off the ring for good; its predecessor gets its range.
// It can still locate keys, to hand over what it has.
func (r *Ring) Leave() {
	// A peer that has stepped aside is no known member, and needs the goodbye too:
	// it would take this peer's silence for a sign of a partition.
	for _, id := range r.InTouch() {
		r.send(id, bye())
	}
	r.state, r.joining = left, nil
	r.changed(false)
}

// Hurry has the next step do all upkeep, of which a calm ring does little.
func (r *Ring) Hurry() { r.changedStep, r.hurried = r.steps, true }

// Ping asks a peer whether it lives, and suspects it if it is silent.
func (r *Ring) Ping(id protocol.PeerID) {
	r.call(id, r.once, &wire.Ring{}, func(answer *wire.Ring) {
		if answer == nil {
			r.Suspect(id)
		}
	})
}

// Divide tells the ring what to count when it places a boundary.
func (r *Ring) Divide(records Records) { r.records = records }

// Watch has f called after each change of this peer's position, its successors
// or its predecessors. f may read the ring, but must leave other calls to a timer.
func (r *Ring) Watch(f func()) { r.watchers = append(r.watchers, f) }

// Config returns the ring's settings, with the defaults filled in.
func (r *Ring) Config() Config { return r.cfg }

// Self returns this peer as a member, and whether it is on the ring.
func (r *Ring) Self() (Member, bool) { return r.self, r.state == inside }

// Founded reports whether this peer started its ring.
func (r *Ring) Founded() bool { return r.founded }

// Successors returns up to seven peers after this one, nearest first. On a
// small ring they are its predecessors too. The slice is read-only.
func (r *Ring) Successors() []Member { return r.sides[ahead] }

// Predecessors is like [Ring.Successors], for the other side.
func (r *Ring) Predecessors() []Member { return r.sides[behind] }

// Owned returns the keys that this peer owns.
func (r *Ring) Owned() Spans { return r.owned }

// Owns reports whether this peer owns a key.
func (r *Ring) Owns(key string) bool {
	_, owned := r.owned.At(key)
	return owned
}

// Reach returns the keys that n peers own together: this one and those after it.
func (r *Ring) Reach(n int) Spans {
	switch {
	case r.state != inside:
		return nil
	case len(r.sides[ahead]) < n:
		return Everything()
	}
	return arc(r.self, r.sides[ahead][n-1])
}

func (r *Ring) now() time.Time { return r.env.Clock.Now() }

func (r *Ring) tick() {
	if r.state == left {
		return
	}
	r.env.Clock.After(r.cfg.Step, r.tick)
	r.steps++
	r.detours = 0
	r.retryContacts()
	if r.state == inside {
		r.meetConnectedIfAlone()
		r.stabilise()
		r.refreshFingers()
		r.balance()
	}
	if r.state == aside {
		r.keepInTouch()
	}
}

// Handle takes in a message; those of other protocols and rings are ignored.
func (r *Ring) Handle(from protocol.PeerID, envelope *wire.Envelope) {
	m := envelope.GetRing()
	forThisRing := m != nil && m.GetInstance() == r.cfg.Instance
	posesAsAnother := m.GetSender() != nil && string(m.GetSender().GetId()) != string(from)
	if !forThisRing || posesAsAnother {
		return
	}
	if from != r.env.Self {
		r.heard(from, m)
	}
	switch {
	case m.GetAnswer():
		r.calls.Answer(from, m.GetCall(), m)
	case m.GetLocated() != nil:
		r.handleLocated(m)
	case m.GetBye() != nil:
		r.remove(from)
	case m.GetCall() != 0:
		r.answer(from, m)
	case m.GetView() != nil && r.state != inside:
		r.send(from, bye())
	case m.GetView() != nil && from != r.env.Self:
		r.handleView(from, m)
	case m.GetEarlier() != nil && r.state == inside:
		r.correctSelf(m.GetEarlier())
	case m.GetLoad() != nil:
		r.handleLoad(from, m.GetLoad())
	}
}

// answer serves a call. From outside the ring every answer is empty, but that a
// peer which has stepped aside names the members, for a newcomer to join through.
func (r *Ring) answer(from protocol.PeerID, m *wire.Ring) {
	reply := &wire.Ring{Call: m.GetCall(), Answer: true}
	if r.state == aside {
		reply.Body = r.answerSurvey(nil)
	}
	if r.state == inside {
		switch b := m.GetBody().(type) {
		case *wire.Ring_Finger:
			reply.Body = r.answerFinger(b.Finger)
		case *wire.Ring_Find:
			r.forward(b.Find)
		case *wire.Ring_Survey:
			reply.Body = r.answerSurvey(b.Survey)
		case *wire.Ring_Seat:
			reply.Body = r.offerPosition()
		case *wire.Ring_Near:
			r.addNear(m.GetSender())
		case *wire.Ring_Recount:
			r.wanted = true
		case *wire.Ring_Cuts:
			reply.Body = r.answerCuts(b.Cuts)
		case *wire.Ring_Move:
			r.handleMove(b.Move)
		}
	}
	r.send(from, reply)
}

func bye() *wire.Ring { return &wire.Ring{Body: &wire.Ring_Bye{Bye: &wire.Bye{}}} }

func (r *Ring) wrap(m *wire.Ring) *wire.Envelope {
	m.Instance = r.cfg.Instance
	return &wire.Envelope{Body: &wire.Envelope_Ring{Ring: m}}
}

// withSender names this peer as the sender if it is a member. Being named so is
// what keeps it in the receiver's view.
func (r *Ring) withSender(m *wire.Ring) *wire.Envelope {
	if r.state == inside {
		m.Sender = r.self.wire
	}
	return r.wrap(m)
}

func (r *Ring) send(to protocol.PeerID, m *wire.Ring) { r.env.Net.Send(to, r.withSender(m)) }

// call gives done the answer, or nil. An answer with no sender comes from a peer
// that is not on the ring, and has removed it from this peer's view.
func (r *Ring) call(to protocol.PeerID, waits []time.Duration, m *wire.Ring, done func(*wire.Ring)) {
	r.calls.Go(to, waits, func(number uint64) *wire.Envelope {
		m.Call = number
		return r.withSender(m)
	}, done)
}
