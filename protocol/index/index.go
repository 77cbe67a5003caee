package index

import (
	"maps"
	"slices"
	"time"

	"peerd/policy"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

// Config sets up one peer's index. The catalog is on the ring, admits what
// [Belongs], and calls [Index.Stored] and [Index.Settle].
type Config struct {
	Ring    *ring.Ring
	Catalog *catalog.Catalog
	// Verify checks the signature of a record that a search is about to return.
	Verify func(*wire.Record) bool
	// Place picks the peer on a chain that gets a replica. The default is [policy.MostHopsSaved].
	Place func(chain []float32) int
}

// Settings tune the three schemes. Rates are sub-queries a second.
type Settings struct {
	Active, Pointers, Shedding bool
	// HotRate is the most that a peer answers for one word before it places replicas.
	HotRate float64
	// ChainRate is the least that a peer must send for a word to be given one of
	// those, and the least that a home must answer to place pointers.
	ChainRate float64
	// ShedRate is the most that a peer answers and routes in all before it sheds.
	ShedRate float64
	// Interval is how often rates are measured and acted on. A shorter one
	// follows a flood sooner, and takes more bursts for floods.
	Interval time.Duration
}

// DefaultSettings make no replica for a word that is asked for less than ten times a second.
func DefaultSettings() Settings {
	return Settings{Active: true, Pointers: true, Shedding: true, HotRate: 10, ChainRate: 1, ShedRate: 20, Interval: 3 * time.Second}
}

// Stats is what a peer has, and counts what it has done.
type Stats struct {
	Replicas, ReplicaBytes, Pointers int
	// Answered and Routed count sub-queries; their sum is the peer's load.
	// ByReplica is a part of the first, and ByPointer of the second.
	Answered, Routed, ByReplica, ByPointer int
	// Placed, Pushed and Pulled count the replicas that it has asked others to
	// take: for a hot word, and to shed answering or routing.
	Placed, Pushed, Pulled int
	// Taken and Expired count its own replicas.
	Taken, Expired int
	// Pointed counts the pointers that it has sent, and Broken those that it
	// dropped because they led to no home.
	Pointed, Broken int
}

// Index is one peer's side of the protocol.
type Index struct {
	cfg        Config
	settings   Settings
	ring       *ring.Ring
	env        protocol.Env
	step, beat time.Duration
	calls      *call.Table[wire.Reply]
	stats      Stats

	asks map[uint64]func(protocol.PeerID, *wire.Answer) // sent from here and unanswered
	// Whatever sends or draws a number while it goes through one of these maps does
	// so by [inOrder].
	flows    map[wordKey]*flow // the traffic that it sees
	feeds    map[wordKey]*feed // as a home, for words that have replicas
	replicas map[wordKey]*replica
	pointers map[wordKey]pointer // as a gateway

	ticking   bool // a timer will end the interval
	lastTick  time.Time
	intervals int
}

// New returns an index with the default settings.
func New(cfg Config) *Index {
	if cfg.Place == nil {
		cfg.Place = policy.MostHopsSaved
	}
	r := cfg.Ring.Config()
	x := &Index{
		cfg: cfg, settings: DefaultSettings(), ring: cfg.Ring, env: r.Env, step: r.Step, beat: r.Step / 4, calls: call.NewTable[wire.Reply](r.Env),
		asks: map[uint64]func(protocol.PeerID, *wire.Answer){}, flows: map[wordKey]*flow{},
		feeds: map[wordKey]*feed{}, replicas: map[wordKey]*replica{}, pointers: map[wordKey]pointer{},
	}
	x.ring.Watch(x.ringChanged)
	return x
}

// Set changes the settings. The rates and the interval must be positive.
func (x *Index) Set(s Settings) {
	x.settings = s
	if !s.Pointers {
		clear(x.pointers)
	}
	if !x.takesReplicas() {
		clear(x.replicas)
	}
}

// Stats returns this peer's figures.
func (x *Index) Stats() Stats {
	s := x.stats
	s.Replicas, s.ReplicaBytes, s.Pointers = len(x.replicas), x.replicaBytes(), len(x.pointers)
	return s
}

// Handle takes in a message; those of other protocols are ignored.
func (x *Index) Handle(from protocol.PeerID, envelope *wire.Envelope) {
	m := envelope.GetIndex()
	key := wordKey(m.GetWord())
	reply := func(r *wire.Reply) { x.send(from, &wire.Index{Call: m.GetCall(), Body: &wire.Index_Reply{Reply: r}}) }
	switch b := m.GetBody().(type) {
	case *wire.Index_Reply:
		x.calls.Answer(from, m.GetCall(), b.Reply)
	case *wire.Index_Ask:
		reply(&wire.Reply{Refused: b.Ask.GetPointed() && !x.ring.Owns(string(key))})
		x.receive(from, key, b.Ask)
	case *wire.Index_Answer:
		x.answered(from, b.Answer.GetId(), b.Answer)
	case *wire.Index_Follow:
		reply(x.serveFollow(from, key, b.Follow))
	case *wire.Index_Changed:
		x.invalidate(key)
		reply(&wire.Reply{})
	case *wire.Index_Replicate:
		x.handleReplicate(key, b.Replicate.GetHops())
	case *wire.Index_Point:
		x.handlePoint(from, key, b.Point)
	}
}

// now leaves out the monotonic clock, which may stand still while a machine sleeps.
func (x *Index) now() time.Time { return x.env.Clock.Now().Round(0) }

func wrap(m *wire.Index) *wire.Envelope { return &wire.Envelope{Body: &wire.Envelope_Index{Index: m}} }

func (x *Index) send(to protocol.PeerID, m *wire.Index) { x.env.Net.Send(to, wrap(m)) }

// call sends m once for each of waits, and gives done the reply, or nil.
func (x *Index) call(to protocol.PeerID, key wordKey, waits []time.Duration, m *wire.Index, done func(*wire.Reply)) {
	x.calls.Go(to, waits, func(number uint64) *wire.Envelope {
		m.Call, m.Word = number, []byte(key)
		return wrap(m)
	}, done)
}

// inOrder returns a map's keys sorted, so that a seed replays a run.
func inOrder[K ~string, V any](m map[K]V) []K { return slices.Sorted(maps.Keys(m)) }
