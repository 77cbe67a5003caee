package usecase

import (
	"github.com/ipfs/go-cid"

	"peerd/internal/task"
	"peerd/protocol/copies"
)

// recalled implements [names.Contents]: it acts on what a restored peer learns from the network.
type recalled struct{ *Peer }

func (p recalled) ReleaseAgain(t *task.Task, root cid.Cid) error {
	err := p.ledger.Save(t, due(root, dueRelease))
	p.retryLater(root)
	return err
}

// LostName looks for a leftover. A name that was learnt from the network has no version
// to leave behind, and the holders may have told of it while the ledger's record still stood.
func (p recalled) LostName(t *task.Task, root cid.Cid, name string) {
	if leftover, err := p.isLeftover(t, root); leftover || err != nil { // after a failure, the background looks again
		p.leftovers.add(root, []string{name})
	}
}

// Review deletes content that was withdrawn after this peer's backup was made, and
// gives content back the copies that its names ask for.
func (p recalled) Review(t *task.Task, root cid.Cid) error {
	c, err := p.claimsOn(t, root)
	if err != nil {
		return err
	}
	standing := p.Copies.Standing(root, p.self)
	if finishedTwice(c, standing) {
		// A put that came with a backup has been finished again, perhaps on other holders, and its
		// name is gone. Its first holders would know of a withdrawal, which brings another review.
		p.locate(t, root)
		return p.withdrawIfUnlisted(t, root)
	}
	enough := standing.Wanted > 0 && standing.Wanted >= c.copies
	if !standing.Known || enough {
		return nil
	}
	// Only names that the ring vouches for may overrule a manifest.
	if err := p.Names.Vouch(t, c.names); err != nil {
		return err
	}
	defer p.locks.lock(t, root)()
	c, err = p.claimsOn(t, root)
	if err != nil {
		return err
	}
	standing = p.Copies.Standing(root, p.self)
	switch {
	case len(c.names) > 0 && c.copies > standing.Wanted:
		return p.recount(t, root, c)
	case standing.Wanted > 0:
		return nil
	case c.unnamed > 0 && standing.Signed.After(p.env.Wall()):
		return nil // the clock cannot tell whether the put or the withdrawal came last, so the pin stays
	}
	if _, err := p.dropVersionsOf(t, root, anyVersion); err != nil { // they were pruned after the backup was made
		return err
	}
	if err := p.ledger.Save(t, unnamedClaim(root, 0)); err != nil || !p.pinned(root) {
		return err
	}
	return p.drop(t, root)
}

// finishedTwice reports whether a start has signed the manifest of content that has lost its names since.
func finishedTwice(c claims, standing copies.Standing) bool {
	nameless := len(c.names) == 0 && c.unnamed == 0 // a version may be no more than the name that has gone
	return nameless && standing.Wanted > 0 && standing.Undated()
}

// withdrawIfUnlisted withdraws such content if the first holders have forgotten its
// withdrawal, and only this peer's inventory tells of it. Another review ends its pin.
func (p recalled) withdrawIfUnlisted(t *task.Task, root cid.Cid) error {
	defer p.locks.lock(t, root)()
	c, err := p.claimsOn(t, root)
	if err != nil {
		return err
	}
	if !finishedTwice(c, p.Copies.Standing(root, p.self)) || !p.Names.RemovedSince(root, c.versions) {
		return nil
	}
	defer p.Copies.Tentatively(root)() // it may have been put again since
	p.Names.Recalled(root)
	return p.signManifest(t, root, 0)
}
