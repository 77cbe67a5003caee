package usecase

import (
	"context"
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/protocol/wire"
)

// A leftover is content that this peer publishes, that once had a name, and that nothing
// in the ledger claims. Release 1 left one behind whenever a name was put again, and a
// peer that was restored has one for each version that it has forgotten. It would keep
// its copies for good where nobody can see it, so it is made a version of its former names.
//
// A pruned version is never a leftover: its claim goes only once a release is due on
// disk, and after that its content is withdrawn or has another claim.

// leftovers has the contents that wait to become versions.
type leftovers struct {
	roots   names.RootSet
	names   map[cid.Cid][]string
	waiting task.Flag // set while roots has any
}

func (l *leftovers) add(root cid.Cid, formerNames []string) {
	if l.names == nil {
		l.names = map[cid.Cid][]string{}
	}
	l.roots.Add(root)
	l.names[root] = slices.Compact(slices.Sorted(slices.Values(slices.Concat(l.names[root], formerNames))))
	l.waiting.Set()
}

// isLeftover reports whether content is published, and has no claim and no work due.
func (p *Peer) isLeftover(t *task.Task, root cid.Cid) (bool, error) {
	if !p.Copies.Published(root) {
		return false, nil
	}
	c, err := p.claimsOn(t, root)
	if err != nil || c.copies > 0 {
		return false, err
	}
	work, err := p.ledger.Value(dueRow + root.KeyString())
	return err == nil && dueWork(firstByte(work)) != dueRelease, err
}

// noteFormerNames looks for a leftover in the records that a holder has sent for one of
// this peer's manifests. own is this peer's records for the same content.
func (p *Peer) noteFormerNames(root cid.Cid, heard, own []*wire.Record) {
	named := slices.ContainsFunc(own, func(r *wire.Record) bool { return names.WasPutFor(r, root) })
	if named || len(heard) == 0 { // as nearly always, which then costs no read
		return
	}
	p.tasks.Go(func(t *task.Task) {
		if leftover, _ := p.isLeftover(t, root); !leftover { // after a failure, the next exchange looks again
			return
		}
		if former := p.Names.FormerNamesIn(t, root, heard); len(former) > 0 {
			p.leftovers.add(root, former)
		}
	})
}

// runLeftovers makes versions of the leftovers, in the background.
func (p *Peer) runLeftovers(t *task.Task) {
	l := &p.leftovers
	pause := retry.First // holders that speak at about the same time are heard first, so the numbers are in order
	for p.unfinished.resumed.Wait(t) == nil && l.waiting.Wait(t) == nil && t.Sleep(pause) == nil {
		l.waiting.Clear()
		roots, formerNames := l.roots.Take(), l.names
		l.names = nil
		pause = retry.Next(pause)
		allDone := true
		for _, root := range p.oldestFirst(roots) {
			// Its name may still have it, unknown to a peer that was restored.
			err := p.Names.Vouch(t, formerNames[root])
			if err == nil {
				err = p.adoptLeftover(t, root, formerNames[root])
			}
			if t.Err() != nil {
				return // the holders tell the next run
			}
			if err != nil {
				p.log.Debug("could not list an older version yet; will try again", "cid", root, "error", err)
				l.add(root, formerNames[root])
				allDone = false
			}
		}
		if allDone {
			pause = retry.First
		}
	}
}

// oldestFirst sorts contents by when their manifests were signed.
func (p *Peer) oldestFirst(roots []cid.Cid) []cid.Cid {
	slices.SortStableFunc(roots, func(a, b cid.Cid) int {
		return p.Copies.Standing(a, p.self).Signed.Compare(p.Copies.Standing(b, p.self).Signed)
	})
	return roots
}

// adoptLeftover makes content a version of its former names, if it is a leftover.
func (p *Peer) adoptLeftover(t *task.Task, root cid.Cid, formerNames []string) error {
	if leftover, err := p.isLeftover(t, root); !leftover {
		return err
	}
	var size int64
	err := t.OnDiskContext(func(ctx context.Context) (err error) { // before the lock, since it may wait for a holder
		size, err = p.files.Size(ctx, root)
		return err
	})
	if err != nil {
		return err
	}
	defer p.locks.lock(t, root)()
	if leftover, err := p.isLeftover(t, root); !leftover {
		return err
	}
	standing := p.Copies.Standing(root, p.self)
	for _, name := range formerNames {
		v := names.Version{Name: name, Root: root, Size: size, Time: standing.Signed, Copies: standing.Wanted, Indexed: true}
		if err := p.ledger.AddOlderVersion(t, v, uint64(max(v.Time.UnixMicro(), 0))); err != nil {
			return err
		}
	}
	return nil
}

// keepOvertaken makes a version of an interrupted put whose name a later change has
// taken, if its content would be a leftover. It needs the content locked.
func (p *Peer) keepOvertaken(t *task.Task, intent *wire.Publication) error {
	r := intent.GetRecord()
	if leftover, err := p.isLeftover(t, names.CID(r)); !leftover {
		return err
	}
	v := names.Version{
		Name: r.GetName(), Root: names.CID(r), Size: int64(r.GetSize()), Time: p.env.Wall(),
		Copies: int(r.GetCopies()), Tags: r.GetTags(), Indexed: intent.GetIndexed(),
	}
	return p.ledger.AddOlderVersion(t, v, r.GetSequence()+1) // just after the record that it was to follow
}
