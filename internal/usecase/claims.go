package usecase

import (
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/protocol/copies"
	"peerd/protocol/wire"
)

// The use cases keep their rows in the ledger's table, so that one transaction can
// change a name and say what that leaves to do. A key is one of these, and then a CID.
const (
	unnamedRow = "a" // holds the copies that the latest put without a name asked for
	dueRow     = "d" // the manifest has yet to be brought into line; holds a dueWork
	intentRow  = "i" // with a name after the CID; holds the wire.Publication of a put that is being pinned
)

// dueWork is what a manifest needs after its content's names have changed. It is
// written with that change, so that a crash or a failure cannot come between them.
type dueWork byte

const (
	dueRecount dueWork = 1 // ask for the most copies that are claimed
	dueRelease dueWork = 2 // the same, and withdraw the content if nothing claims it
	// dueTakeBack is followed by the ID of a split, which is withdrawn if nothing claims the content.
	dueTakeBack dueWork = 3
)

func due(root cid.Cid, work dueWork) names.Row {
	return names.Row{Key: dueRow + root.KeyString(), Value: []byte{byte(work)}}
}

// settled returns the row that deletes what was due.
func settled(root cid.Cid) names.Row { return names.Row{Key: dueRow + root.KeyString()} }

// unnamedClaim returns the row for a put without a name. With 0 copies it deletes that.
func unnamedClaim(root cid.Cid, copies int) names.Row {
	row := names.Row{Key: unnamedRow + root.KeyString()}
	if copies > 0 {
		row.Value = []byte{byte(copies)}
	}
	return row
}

func intentKey(r *wire.Record) string { return intentRow + string(r.GetCid()) + r.GetName() }

func firstByte(value []byte) byte {
	if len(value) == 0 {
		return 0
	}
	return value[0]
}

// claims is what this peer's puts ask of one content. Its manifest follows them.
type claims struct {
	// names are the live names that were put for it.
	names []string
	// versions are those of any name that have it, current or older.
	versions []names.Version
	// unnamed is the copies that the latest put without a name asked for, or 0.
	unnamed int
	// copies is the most that any of them asked for, or 0 if there is none.
	copies int
}

func (p *Peer) claimsOn(t *task.Task, root cid.Cid) (claims, error) {
	raw, err := p.ledger.Value(unnamedRow + root.KeyString())
	if err != nil {
		return claims{}, err
	}
	c := claims{unnamed: int(firstByte(raw)), copies: int(firstByte(raw))}
	c.versions, err = p.ledger.VersionsOf(t, root)
	if err != nil {
		return claims{}, err
	}
	for _, v := range c.versions {
		c.copies = max(c.copies, min(v.Copies, wire.MaxCopies), 1)
	}
	records, err := p.ledger.EverPutFor(t, root)
	for _, r := range records {
		if names.WasPutFor(r, root) {
			c.names = append(c.names, r.GetName())
			c.copies = max(c.copies, min(int(r.GetCopies()), wire.MaxCopies), 1)
		}
	}
	return c, err
}

// intend writes down a put whose content is about to be pinned, and with it any
// [Peer.unrecordedClaim]. It returns the rows that take the put back. It needs the content locked.
func (p *Peer) intend(t *task.Task, intent *wire.Publication, unrecorded int) (undo []names.Row, err error) {
	r := intent.GetRecord()
	root := names.CID(r)
	if r.GetName() == "" { // the claim is all that there is to record
		before, err := p.claimsOn(t, root)
		if err != nil {
			return nil, err
		}
		undo = []names.Row{unnamedClaim(root, before.unnamed), settled(root)}
		return undo, p.ledger.Save(t, due(root, dueRecount), unnamedClaim(root, int(r.GetCopies())))
	}
	// The intent notes which record of the name it follows; see [Peer.carryOut].
	r.Sequence, err = p.ledger.Sequence(r.GetName())
	if err != nil {
		return nil, err
	}
	raw, err := proto.Marshal(intent)
	if err != nil {
		return nil, err
	}
	rows := []names.Row{{Key: intentKey(r), Value: raw}}
	if unrecorded > 0 {
		rows = append(rows, unnamedClaim(root, unrecorded))
	}
	return []names.Row{{Key: intentKey(r)}}, p.ledger.Save(t, rows...)
}

// declare signs a manifest for the most copies that are asked of content that has
// just been put. It needs the content locked.
func (p *Peer) declare(t *task.Task, root cid.Cid, asked int) error {
	c, err := p.claimsOn(t, root)
	if err != nil {
		return err
	}
	// Another put may have taken the name already. The content then stays, as after any such put.
	if err := p.signManifest(t, root, max(c.copies, asked)); err != nil {
		return err
	}
	return p.ledger.SaveLater(t, settled(root))
}

func (p *Peer) signManifest(t *task.Task, root cid.Cid, copies int) error {
	if err := p.mayOverrule(root); err != nil {
		return err
	}
	return t.Do(func(done func(error)) { p.Copies.Declare(root, copies, done) })
}

// recount brings the manifest of content that is claimed into line, and has its
// holders told of its names. It needs the content locked.
func (p *Peer) recount(t *task.Task, root cid.Cid, c claims) error {
	wanted := p.Copies.Standing(root, p.self).Wanted
	exists := wanted > 0 || p.pinned(root)
	if exists && wanted != c.copies {
		return p.signManifest(t, root, c.copies)
	}
	p.Copies.Changed(root)
	return nil
}

// Fate says what became of content that lost a name and was to go with it.
type Fate struct {
	// Released is set if it was withdrawn. Otherwise NeededBy is a name that keeps
	// it, or KeptBecause a clause with another reason.
	Released              bool
	NeededBy, KeptBecause string
	// Unaware counts the holders that have yet to hear of its withdrawal.
	Unaware int
}

// release withdraws content, unless something still claims it. What fails is tried
// again in the background. It needs the content locked, and [dueRelease] on disk.
func (p *Peer) release(t *task.Task, root cid.Cid) (f Fate, err error) {
	c, err := p.claimsOn(t, root)
	switch {
	case err != nil:
	case c.copies == 0:
		f.Unaware, err = p.withdrawOwn(t, root)
		f.Released = err == nil
	case len(c.names) > 0:
		f.NeededBy, err = c.names[0], p.recount(t, root, c)
	case len(c.versions) > 0:
		v := c.versions[0]
		f.KeptBecause, err = fmt.Sprintf("version %d of %q needs it", v.Number, v.Name), p.recount(t, root, c)
	default:
		f.KeptBecause, err = "it was also put without a name", p.recount(t, root, c)
	}
	if err == nil {
		err = p.ledger.Save(t, settled(root))
	}
	if err != nil {
		p.retryLater(root)
	}
	return f, err
}

// withdrawOwn withdraws content that this peer knows to be its own, and deletes it here.
// If no holder that answers has the manifest, it signs a withdrawal for those that return.
func (p *Peer) withdrawOwn(t *task.Task, root cid.Cid) (unaware int, err error) {
	unaware, err = p.withdraw(t, root)
	if errors.Is(err, copies.ErrNotPublished) {
		err = p.signManifest(t, root, 0)
	}
	if err != nil {
		return unaware, err
	}
	return unaware, p.drop(t, root)
}

func (p *Peer) withdraw(t *task.Task, root cid.Cid) (unaware int, err error) {
	if err := p.mayOverrule(root); err != nil {
		return 0, err
	}
	return task.CallOrCancel(t, func(done func(int, error)) func() { return p.Copies.Withdraw(root, done) })
}

// drop unpins a file that was withdrawn, and deletes it unless it is a copy for another publisher.
func (p *Peer) drop(t *task.Task, root cid.Cid) error {
	err := t.OnDisk(func() error {
		if err := p.files.Unpin(root); err != nil {
			return err
		}
		return p.files.Evict(root)
	})
	if err != nil && !errors.Is(err, fileref.ErrNotFound) {
		return err
	}
	p.log.Info("removed", "cid", root)
	return nil
}
