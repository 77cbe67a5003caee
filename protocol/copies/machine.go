package copies

import (
	"maps"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol"
	"peerd/protocol/ring/call"
	"peerd/protocol/wire"
)

// Machine is one peer's part in all durable copies.
//
// Its methods are called inside the loop of its Env. One that takes done calls it
// once, inside the loop, and never before it returns. One that returns cancel ends
// soon after that is called. After [Machine.Close] nothing more is called.
type Machine struct {
	env      protocol.Env
	cfg      MachineConfig
	self     peer.ID
	settings Settings

	running   bool // it checks, repairs and drifts unasked
	departing bool
	closed    bool
	stepDue   bool
	waits     []*wait
	diskWork  int // pieces under way

	// run and count make the stamps on its messages.
	run, count   uint64
	calls        *call.Table[wire.CopyReply]
	answering    map[incoming]bool // requests whose replies wait for the disk
	answeringFor map[peer.ID]int   // how many of those each peer sent

	// holdings has those that stand for something in the store: of a whole file one for
	// each publisher, and of a part one for each split that it belongs to.
	holdings map[cid.Cid][]*holding
	// splits has the holdings of split files by root, and splitsByID the same by manifest.
	splits     map[cid.Cid][]*holding
	splitsByID map[splitKey]*holding
	// all has every holding. Searches take their turns through it; see [Machine.search].
	all set[*holding]
	// mostHoldings is the most that there have been; see [Machine.shrinkMaps].
	mostHoldings int
	// maybeShort has every holding that is short of copies, and those that have
	// changed since they were counted.
	maybeShort set[*holding]
	// deleting counts, for each file, the releases that the disk is working on.
	deleting map[cid.Cid]int
	// tentative counts, for each file, the open calls of [Machine.Tentatively].
	tentative map[cid.Cid]int

	partners map[peer.ID]*partner
	checks   partnerQueue // those to ask for a sign of life
	tells    partnerQueue // those to exchange holdings with
	rooms    map[peer.ID]room

	work  workQueue
	saves saves
	takes takes
	drift alarm
}

// NewMachine reads what was saved. The machine needs [Machine.Set] before it is
// asked anything, and does no work of its own until [Machine.Start].
func NewMachine(env protocol.Env, cfg MachineConfig) (*Machine, error) {
	m := &Machine{
		env:          env,
		cfg:          cfg.withDefaults(env),
		self:         peer.ID(env.Self),
		run:          env.Rand.Uint64(),
		calls:        call.NewTable[wire.CopyReply](env),
		answering:    map[incoming]bool{},
		answeringFor: map[peer.ID]int{},
		holdings:     map[cid.Cid][]*holding{},
		splits:       map[cid.Cid][]*holding{},
		splitsByID:   map[splitKey]*holding{},
		deleting:     map[cid.Cid]int{},
		tentative:    map[cid.Cid]int{},
		partners:     map[peer.ID]*partner{},
		rooms:        map[peer.ID]room{},
		takes:        takes{failedAt: map[cid.Cid]time.Time{}},
	}
	m.work.alarm.ring = m.resumePostponed
	m.saves.retry.ring = m.startSave
	m.drift.ring = m.driftRound
	if err := cfg.Saved(m.restore); err != nil {
		return nil, err
	}
	return m, nil
}

// Set replaces the settings.
func (m *Machine) Set(settings Settings) {
	if settings.RepairAfter != m.settings.RepairAfter {
		for _, id := range slices.Sorted(maps.Keys(m.partners)) {
			m.checks.add(m.partners[id])
		}
	}
	m.settings = settings
	m.wake()
}

// Start has the machine check on its partners, repair, and even out copies.
func (m *Machine) Start() {
	m.running = true
	for h := range m.all.values() {
		if h.split != nil {
			m.renewLease(h)
			m.reportShare(h)
		}
	}
	// Peers that start together must not all move copies at the same moment.
	m.setAlarm(&m.drift, m.now().Add(time.Duration(m.env.Rand.Int64N(int64(driftEvery)))))
	m.wake()
}

// Close ends all work. It calls done when the disk has finished, and what was
// unsaved is saved. The fetches that it cancels go on after the next start.
func (m *Machine) Close(done func(error)) {
	m.closed = true
	for h := range m.takes.all.values() {
		h.take.stop()
	}
	m.saveLast(done)
}

// Handle takes in a message. It ignores those of other protocols.
func (m *Machine) Handle(from protocol.PeerID, envelope *wire.Envelope) {
	message := envelope.GetCopies()
	switch {
	case m.closed:
	case message.GetRequest() != nil:
		m.serve(incoming{peer.ID(from), message.GetCall()}, message.GetRequest())
	case message.GetReply() != nil:
		m.calls.Answer(from, message.GetCall(), message.GetReply())
	}
}

// Changed says that the store holds a file in another way than before, or that
// its names have changed.
func (m *Machine) Changed(root cid.Cid) {
	for _, h := range m.manifestsOf(root) {
		m.announce(h)
	}
}

// Counts reports whether a whole file or a part is held here as one of its durable copies.
func (m *Machine) Counts(root cid.Cid) bool {
	return slices.ContainsFunc(m.holdings[root], func(h *holding) bool { return h.mine })
}

// wake has a step follow the present event. Whatever that event changes is then
// saved in one write, and told to each partner in one message.
func (m *Machine) wake() {
	if !m.stepDue {
		m.stepDue = true
		m.env.Clock.After(0, m.step)
	}
}

// step starts whatever has become possible. It looks only at queues, so its cost
// does not grow with the holdings or the partners that are at rest.
func (m *Machine) step() {
	m.stepDue = false
	if m.closed {
		return
	}
	m.endWaits() // first, so that a person gets a holding before a background job does
	if m.running {
		m.startJobs()
		m.startChecks()
		m.startTells()
	}
	m.startFetches()
	m.startSave()
}
