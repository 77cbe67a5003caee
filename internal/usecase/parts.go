package usecase

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"

	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/internal/text"
	"peerd/protocol/copies"
	"peerd/protocol/wire"
)

// ErrPoolFull means that a put has failed for want of room on all peers.
var ErrPoolFull = errors.New("no space")

// Layout is how this peer has published some content.
type Layout int

// The layouts.
const (
	Unpublished Layout = iota
	Whole
	InParts
)

// LayoutOf says how content is published already. A put of the same keeps to that,
// or the pool would hold it twice.
func (p *Peer) LayoutOf(root cid.Cid) Layout {
	switch s := p.Copies.Standing(root, p.self); {
	case s.Wanted == 0:
		return Unpublished
	case s.Split:
		return InParts
	}
	return Whole
}

// Part is the next part of a put's content.
type Part struct {
	CID  cid.Cid
	Size int64
	// Staged is set if this peer's store has its blocks, in the hope of pinning the file.
	Staged bool
}

// PlacePart has a part copied to the pool. Calls may overlap, and their order is that
// of the parts. If it fails, so must the put; see [Upload.Explain].
func (u *Upload) PlacePart(part Part, done func(error)) {
	p := u.peer
	if u.parts == nil {
		previous, err := p.ledger.Content(u.put.Name)
		if err == nil {
			u.parts, err = p.Copies.BeginUpload(u.put.Copies, previous)
		}
		if err != nil {
			p.env.Clock.After(0, func() { done(err) })
			return
		}
	}
	u.sent += part.Size
	u.parts.Place(part.CID, part.Size, part.Staged, func(o copies.Outcome, err error) {
		if err == nil {
			err = judgeParts(o, part.Staged)
		}
		done(err)
	})
}

// judgeParts says whether a put can stand on the copies of its weakest part. With too
// few peers it can, as the rest are made when peers join. With too little room it can only
// if the file is pinned: otherwise a full pool would fill on with files that one failure loses.
func judgeParts(o copies.Outcome, pinned bool) error {
	noRoom := o.Refusals[wire.Refusal_REFUSAL_NO_ROOM] > 0
	mayPass := o.Refusals[wire.Refusal_REFUSAL_FAILED]+o.Refusals[wire.Refusal_REFUSAL_BUSY] > 0
	switch {
	case o.Wanted == 0:
		return errors.New("the same content was removed meanwhile; put it again")
	case o.Copies >= o.Wanted, o.Copies > 0 && (pinned || !noRoom):
		return nil
	case mayPass && !noRoom:
		return errors.New("no peer has one of its parts: those that were asked were busy or could not fetch it, or its holders were lost meanwhile; try again")
	}
	return ErrPoolFull
}

// Explain follows a put that has failed before it was accepted. If the pool was full,
// it gives the room back at once, since running the put again would not help, and says how much there is.
func (u *Upload) Explain(t *task.Task, failure error) error {
	if !errors.Is(failure, ErrPoolFull) {
		return failure
	}
	if u.parts != nil {
		u.parts.Withdraw()
		_ = t.Wait(u.parts.AwaitWithdrawal) // the figures are then only less exact
	}
	pool, err := task.Await(t, func(done func(copies.PoolRoom)) { u.peer.Copies.MeasurePool(u.put.Copies, done) })
	if err != nil {
		return failure
	}
	room := fmt.Sprintf("It has %s free of %s on %s, which holds %s with each copy on another peer",
		text.Size(pool.Free), text.Size(pool.Capacity), text.Count(pool.Peers, "peer"), text.Size(pool.Usable))
	if pool.Unavailable > 0 {
		room += fmt.Sprintf(" (left out for a full disk, for leaving or for being of release 1: %s)", text.Count(pool.Unavailable, "peer"))
	}
	advice := "remove files, ask for fewer copies, or add capacity"
	if pool.Usable > u.sent+u.sent/4 { // far more than was lost to the sizes of the parts
		advice = fmt.Sprintf("it was refused at %s, so other puts may have held the room meanwhile; try again, or else %s", text.Size(u.sent), advice)
	}
	return fmt.Errorf("%w: the pool has no room for %s of it. %s; %s", ErrPoolFull, text.Count(u.put.Copies, "copy"), room, advice)
}

// commitParts publishes the parts of staged content, and returns what takes that back.
// Until the put has its name or its claim, a restart does the same. It needs the content locked.
func (u *Upload) commitParts(t *task.Task, staged Staged) (rollBack func(*task.Task) error, err error) {
	p, root, parts := u.peer, staged.Root, u.parts
	u.parts = nil
	rollBack = func(*task.Task) error { return nil }
	if parts == nil {
		return rollBack, nil
	}
	if !staged.InParts {
		parts.Withdraw()
		return rollBack, nil
	}
	defer parts.Abandon()
	switch {
	case !p.Copies.Published(root):
		rollBack, err = p.recordCommit(t, root, parts.ID())
	case u.put.Copies > p.Copies.Standing(root, p.self).Wanted:
		rollBack, err = p.recordRaise(t, root)
	}
	if err != nil {
		return nil, fmt.Errorf("record the put: %w", err)
	}
	outcome, err := task.Call(t, func(done func(copies.Outcome, error)) { parts.Commit(root, staged.DAGSize, staged.Size, done) })
	if err == nil {
		err = judgeParts(outcome, staged.Pin != nil)
	}
	if err != nil {
		return nil, errors.Join(err, rollBack(t))
	}
	return rollBack, nil
}

// recordCommit writes down what takes back a split that is about to be committed, and returns what does that.
func (p *Peer) recordCommit(t *task.Task, root cid.Cid, split string) (rollBack func(*task.Task) error, err error) {
	row := due(root, dueTakeBack)
	row.Value = append(row.Value, split...)
	before, err := p.ledger.Value(row.Key)
	if err != nil {
		return nil, err
	}
	if dueWork(firstByte(before)) == dueRelease { // a removal has yet to end, and would take this split too
		row = due(root, dueRelease)
	}
	return p.recordRollBack(t, root, row)
}

// recordRaise is [Peer.recordCommit] for a commit that only asks for more copies of published content.
func (p *Peer) recordRaise(t *task.Task, root cid.Cid) (rollBack func(*task.Task) error, err error) {
	row := due(root, dueRecount)
	before, err := p.ledger.Value(row.Key)
	if err != nil {
		return nil, err
	}
	if before != nil { // that work must not be forgotten, and it counts the copies again too
		row.Value = before
	}
	return p.recordRollBack(t, root, row)
}

// recordRollBack saves the row of some due work, and returns what does that work.
func (p *Peer) recordRollBack(t *task.Task, root cid.Cid, row names.Row) (rollBack func(*task.Task) error, err error) {
	rollBack = func(t *task.Task) error {
		err := p.ledger.Save(t, row) // a later step of the put may have replaced it
		if err == nil {
			err = p.doDue(t, root)
		}
		if err != nil {
			p.retryLater(root)
		}
		return err
	}
	return rollBack, p.ledger.Save(t, row)
}

// takeBack withdraws the split of a put that has failed, unless something claims its content. It is
// no removal: a pin, or an earlier put that a restore has forgotten, stays. It needs the content locked.
func (p *Peer) takeBack(t *task.Task, root cid.Cid, split string) error {
	c, err := p.claimsOn(t, root)
	if err != nil {
		return err
	}
	if c.copies > 0 {
		_, err := p.release(t, root) // which then only counts the copies again
		return err
	}
	if !p.Copies.Published(root) {
		p.locate(t, root) // holders may have heard of a commit that a crash has kept from this disk
		mayBeUnheard := p.unfinished.inherited.Has(root) && !p.Copies.Published(root)
		if mayBeUnheard && p.Names.Isolated() {
			return errors.New("no other peer can be asked whether it has heard of the commit")
		}
	}
	if err := cmp.Or(t.Err(), p.mayOverrule(root)); err != nil {
		return err
	}
	if err := t.Do(func(done func(error)) { p.Copies.TakeBack(split, done) }); err != nil {
		return err
	}
	return p.ledger.Save(t, settled(root))
}
