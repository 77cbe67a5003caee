package content

import (
	"cmp"
	"context"

	"github.com/ipfs/go-cid"

	"peerd/internal/part"
	"peerd/internal/usecase"
)

// A put has at most maxSending parts on their way, which hides the round trips and
// syncs of each. Those that wait in the outbox take about maxSpooled bytes of the disk.
const (
	maxSending = 3
	maxSpooled = 96 << 20
)

// Pool is where a put sends its parts.
type Pool interface {
	// Place is [usecase.Upload.PlacePart]. It calls done once, from any goroutine.
	Place(p usecase.Part, done func(error))
	// LayoutOf is [usecase.Peer.LayoutOf].
	LayoutOf(root cid.Cid) usecase.Layout
	// Explain is [usecase.Upload.Explain].
	Explain(failure error) error
	// Stopping is closed when the peer begins to stop. A put then waits for no more parts.
	Stopping() <-chan struct{}
}

// sender keeps one put's parts on their way to the pool. It is for one goroutine, and must be closed.
type sender struct {
	outbox  *Outbox
	pool    Pool
	sending map[*spool]bool
	spooled int64
	results chan sent
	any     bool  // a part has been sent
	err     error // the first failure
}

type sent struct {
	spool *spool
	err   error
}

func (s *Service) newSender(pool Pool) *sender {
	return &sender{outbox: s.cfg.Outbox, pool: pool, sending: map[*spool]bool{}, results: make(chan sent, maxSending)}
}

// ready reports whether send would return without a wait.
func (s *sender) ready() bool {
	for len(s.results) > 0 && s.err == nil {
		s.awaitOne()
	}
	return s.err != nil || len(s.sending) < maxSending && s.spooled < maxSpooled
}

func (s *sender) awaitOne() {
	var r sent
	select {
	case r = <-s.results:
	case <-s.pool.Stopping():
		s.err = cmp.Or(s.err, context.Canceled)
		return
	}
	s.err = cmp.Or(s.err, r.err)
	s.spooled -= r.spool.bytes()
	delete(s.sending, r.spool)
	s.outbox.remove(r.spool)
}

// sendStaged sends a part whose members the store has.
func (s *sender) sendStaged(p part.Part) error {
	nodeOnly := s.outbox.newSpool()
	nodeOnly.stagedPart = p.CID()
	return s.send(p, nodeOnly)
}

// send takes over a part and the spool of its members. An error may concern an earlier part, and is final.
func (s *sender) send(p part.Part, members *spool) error {
	for !s.ready() {
		s.awaitOne()
	}
	if s.err == nil {
		s.err = members.put(p.Node)
	}
	if s.err != nil {
		members.close()
		return s.err
	}
	s.any = true
	s.sending[members] = true
	s.spooled += members.bytes()
	s.outbox.add(members)
	s.pool.Place(usecase.Part{CID: p.CID(), Size: p.Size(), Staged: members.stagedPart.Defined()}, func(err error) {
		s.results <- sent{members, err}
	})
	return nil
}

// wait returns once every part has its copies, or one has failed.
func (s *sender) wait() error {
	for len(s.sending) > 0 && s.err == nil {
		s.awaitOne()
	}
	return s.err
}

// close gives up the parts that are still on their way.
func (s *sender) close() {
	for members := range s.sending {
		s.outbox.remove(members)
	}
	s.sending = nil
}
