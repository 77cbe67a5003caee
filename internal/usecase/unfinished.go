package usecase

import (
	"errors"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// retry paces the attempts to finish puts and removals.
var retry = protocol.Backoff{First: time.Second, Max: time.Minute}

// unfinished is the puts and removals that a crash or a failure has interrupted.
type unfinished struct {
	// resumed is set once the puts of the last run have their names and manifests.
	// New ones wait for that, or the old could overtake them.
	resumed task.Flag
	roots   names.RootSet
	waiting task.Flag // set while roots has any
	// inherited has the contents whose work is from an earlier run. That may have come
	// with a backup, so it is done tentatively: whatever the network has of later date wins.
	inherited names.RootSet
	// tentative is the one of them that is being finished, and is locked for that.
	tentative cid.Cid
}

var errUnreviewed = errors.New("other peers know of a later change, which has yet to be checked against the names")

// mayOverrule keeps inherited work from signing over a manifest that was just learnt from the network.
func (p *Peer) mayOverrule(root cid.Cid) error {
	if p.unfinished.tentative == root && p.Names.AwaitsReview(root) {
		return errUnreviewed
	}
	return nil
}

// retryLater has a content's intents and what is due for it done in the background.
func (p *Peer) retryLater(root cid.Cid) {
	p.unfinished.roots.Add(root)
	p.unfinished.waiting.Set()
}

func (p *Peer) runUnfinished(t *task.Task) {
	u := &p.unfinished
	p.adoptLeftoversOfRelease1(t)
	p.resume(t)
	u.resumed.Set()
	pause := retry.First
	for u.waiting.Wait(t) == nil && t.Sleep(pause) == nil {
		u.waiting.Clear()
		roots := u.roots.Take()
		if !p.Names.StaysIsolated(t) {
			_ = p.Names.Recall(t) // a removal may have come with a backup, and the content be named again since
		}
		if p.finishAll(t, roots) {
			pause = retry.First
		} else {
			pause = retry.Next(pause)
		}
	}
}

// resume finishes the puts that the last run left undone. Removals wait for
// holders, so they are left to the background.
func (p *Peer) resume(t *task.Task) {
	var puts names.RootSet
	var removals []cid.Cid
	noteIntent := func(rest string, _ []byte) bool {
		if _, root, err := cid.CidFromBytes([]byte(rest)); err == nil {
			puts.Add(root)
		}
		return true
	}
	noteDue := func(rest string, value []byte) bool {
		root, err := cid.Cast([]byte(rest))
		switch {
		case err != nil: // a damaged key names nothing to finish
		case dueWork(firstByte(value)) == dueRelease, dueWork(firstByte(value)) == dueTakeBack:
			removals = append(removals, root)
		default:
			puts.Add(root)
		}
		return true
	}
	err := t.OnDisk(func() error { return errors.Join(p.ledger.Scan(intentRow, noteIntent), p.ledger.Scan(dueRow, noteDue)) })
	if err != nil {
		p.log.Error("could not read which puts and removals are unfinished", "error", err)
	}
	for _, root := range removals {
		p.retryLater(root)
	}
	roots := puts.Take()
	for _, root := range slices.Concat(roots, removals) {
		p.unfinished.inherited.Add(root)
	}
	p.finishAll(t, roots)
}

// finishAll reports whether all succeeded. The others are tried again.
func (p *Peer) finishAll(t *task.Task, roots []cid.Cid) bool {
	all := true
	for _, root := range roots {
		err := p.finish(t, root)
		if t.Err() != nil {
			return false // the next start finds the rest on disk
		}
		if err != nil {
			p.log.Warn("could not finish a put or a removal; will try again", "cid", root, "error", err)
			p.retryLater(root)
			all = false
		} else {
			p.unfinished.inherited.Remove(root)
		}
		p.Names.Wake()
	}
	return all
}

// finish carries out a content's intents if it got pinned, drops them if not, and does what is due.
func (p *Peer) finish(t *task.Task, root cid.Cid) error {
	defer p.locks.lock(t, root)()
	if u := &p.unfinished; u.inherited.Has(root) {
		defer p.Copies.Tentatively(root)()
		u.tentative = root
		defer func() { u.tentative = cid.Undef }()
	}
	var intents []*wire.Publication
	err := p.ledger.Scan(intentRow+root.KeyString(), func(_ string, value []byte) bool {
		intent := new(wire.Publication)
		if proto.Unmarshal(value, intent) == nil { // a damaged one was never acknowledged
			intents = append(intents, intent)
		}
		return true
	})
	if err != nil {
		return err
	}
	for _, intent := range intents {
		if err := p.carryOut(t, root, intent); err != nil {
			return err
		}
	}
	return p.doDue(t, root)
}

// carryOut gives an interrupted put its name. It needs the content locked.
func (p *Peer) carryOut(t *task.Task, root cid.Cid, intent *wire.Publication) error {
	r := intent.GetRecord()
	dropIntent := names.Row{Key: intentKey(r)}
	if !p.pinned(root) {
		return p.ledger.Save(t, dropIntent)
	}
	_, _, err := p.giveName(t, intent, onlyIfUnchanged)
	if !errors.Is(err, errNameChanged) {
		return err
	}
	// A later put or removal has the name. The content stays as a version, as after any put that is followed by another.
	if !p.Copies.Published(root) {
		if err := p.signManifest(t, root, max(int(r.GetCopies()), 1)); err != nil {
			return err
		}
	}
	if err := p.keepOvertaken(t, intent); err != nil {
		return err
	}
	return p.ledger.Save(t, dropIntent)
}

// doDue needs the content locked.
func (p *Peer) doDue(t *task.Task, root cid.Cid) error {
	raw, err := p.ledger.Value(dueRow + root.KeyString())
	switch {
	case err != nil || raw == nil:
		return err
	case dueWork(firstByte(raw)) == dueRelease:
		_, err := p.release(t, root)
		return err
	case dueWork(firstByte(raw)) == dueTakeBack:
		return p.takeBack(t, root, string(raw[1:]))
	case !p.pinned(root) && !p.Copies.Published(root): // a put without a name ended before its pin
		return p.ledger.Save(t, unnamedClaim(root, 0), settled(root))
	}
	c, err := p.claimsOn(t, root)
	if err == nil && c.copies > 0 {
		p.Copies.CountOwnPin(root) // a recount that finds the number right does not
		err = p.recount(t, root, c)
	}
	if err != nil {
		return err
	}
	return p.ledger.Save(t, settled(root))
}
