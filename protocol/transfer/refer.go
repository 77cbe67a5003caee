package transfer

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
	"weak"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/bufpool"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// When many peers want a file at once, a busy holder sends each block once, and
// refers every later requester to the one before it. So each block travels down
// a chain of its own, and every peer sends it on at most once, as it arrives.

const (
	// referFrom is the size from which a block is worth a referral.
	referFrom = 64 << 10
	// A holder remembers who took a block last for takerLifetime, and for maxTakers blocks.
	takerLifetime = 30 * time.Second
	maxTakers     = 1 << 14
	// A referred block may take leastPatience, plus patienceFactor times what the
	// holder would need to send one to each of its requesters.
	leastPatience  = time.Second
	patienceFactor = 4
	// A session is referred to maxHelpers peers at most, each of which may lack maxHelperMisses blocks in a row.
	maxHelpers      = 64
	maxHelperMisses = 4
	// maxRecent is more large blocks than a download has between the network and its store.
	maxRecent = 256
)

// takers is a holder's memory of where blocks went.
type takers struct {
	mu      sync.Mutex
	last    map[cid.Cid]taker
	repeats int // blocks being sent that another peer has had
}

type taker struct {
	id   protocol.PeerID
	at   time.Time
	size int
}

// referral returns the answer that refers a requester to another, or nil if it
// is to be served. A holder is busy if its limit holds it back; without a limit
// it cannot tell, and so repeats one block at a time.
func (s *Service) referral(c cid.Cid, to protocol.PeerID) *wire.Block {
	t, crowd := &s.takers, s.requesters()
	t.mu.Lock()
	before := t.last[c]
	takenByAnother := before.id != to && time.Since(before.at) <= takerLifetime
	busy := crowd >= 2 && (t.repeats > 0 || s.up.saturated())
	if !takenByAnother || !busy {
		t.mu.Unlock()
		return nil
	}
	t.last[c] = taker{id: to, at: time.Now(), size: before.size}
	t.mu.Unlock()
	patience := leastPatience + s.up.timeFor(patienceFactor*crowd*before.size)
	return &wire.Block{
		Missing: true, PatienceMs: uint32(min(patience.Milliseconds(), wire.MaxPatienceMillis)),
		Refer: &wire.Contact{Id: []byte(before.id), Addrs: s.cfg.Addrs(before.id)},
	}
}

func (s *Service) requesters() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.serving)
}

// took notes that a block is being sent to a peer that shares. The caller calls the result afterwards.
func (t *takers) took(c cid.Cid, id protocol.PeerID, size int) (sent func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.last) >= maxTakers {
		maps.DeleteFunc(t.last, func(cid.Cid, taker) bool { return len(t.last) > maxTakers/2 })
	}
	before := t.last[c]
	t.last[c] = taker{id: id, at: time.Now(), size: size}
	if before.id == id || time.Since(before.at) > takerLifetime {
		return func() {}
	}
	t.repeats++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.repeats--
	}
}

// arriving returns a block that a download here has in hand, or waits for one
// that it has asked for. It returns nil if there is neither. The caller releases it.
func (s *Service) arriving(ctx context.Context, c cid.Cid) blocks.Block {
	s.mu.Lock()
	sessions := slices.Collect(maps.Keys(s.sharing))
	s.mu.Unlock()
	for _, session := range sessions {
		if b := session.await(ctx, c); b != nil {
			return b
		}
	}
	return nil
}

// recent points to a block for as long as the download itself holds it. By the
// time it lets go, the block is in the store if it is to be kept.
type recent struct {
	cid   cid.Cid
	block weak.Pointer[bufpool.Block]
}

// remember needs mu.
func (s *Session) remember(w *want, b *bufpool.Block) {
	if w.arrival != nil {
		w.block = b
		close(w.arrival)
	}
	if len(b.RawData()) >= referFrom {
		s.recent = append(s.recent[max(len(s.recent)+1-maxRecent, 0):], recent{w.cid, weak.Make(b)})
	}
}

func (s *Session) await(ctx context.Context, c cid.Cid) blocks.Block {
	s.mu.Lock()
	for _, r := range slices.Backward(s.recent) {
		if r.cid == c {
			if b := r.block.Value(); b != nil && bufpool.Retain(b) {
				s.mu.Unlock()
				return b
			}
		}
	}
	w := s.wants[c]
	if w != nil && w.arrival == nil {
		w.arrival = make(chan struct{})
	}
	s.mu.Unlock()
	if w == nil {
		return nil
	}
	select {
	case <-w.arrival:
		if bufpool.Retain(w.block) {
			return w.block
		}
	case <-s.ctx.Done():
	case <-ctx.Done():
	case <-time.After(wire.MaxPatienceMillis * time.Millisecond):
	}
	return nil
}

// follow asks the peer that a holder referred to, or else marks the want as
// one that holders must answer themselves. It needs mu.
func (s *Session) follow(w *want, answer *wire.Block) {
	id := protocol.PeerID(answer.GetRefer().GetId())
	helper, tried := s.helpers[id]
	if !tried && len(s.helpers) < maxHelpers && s.mayAsk(id) {
		s.service.cfg.Learn(id, answer.GetRefer().GetAddrs())
		helper = newSource(s, Holder{ID: id})
		helper.helper, s.helpers[id] = true, helper
		s.running.Go(helper.run)
	}
	w.direct = true
	if helper != nil && !w.done {
		s.patience = time.Duration(answer.GetPatienceMs()) * time.Millisecond
		helper.ask(w, time.Now())
	}
}

// dropSlowHelpers gives up on those that are slower than the holder would have been. It needs mu.
func (s *Session) dropSlowHelpers(now time.Time) {
	for _, helper := range s.helpers {
		if helper != nil && len(helper.inFlight) > 0 && now.Sub(helper.answered) > s.patience {
			helper.cancel()
		}
	}
}
