package faults

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/internal/usecase"
	"peerd/protocol/find"
)

const (
	// meanOperationGap is the time between two commands, anywhere in the network.
	meanOperationGap = time.Second
	// namesPerPeer is small, so that names are put again and again.
	namesPerPeer = 4
	// One put in reuseOdds is of content that was put before, by any peer.
	reuseOdds = 5
	// findTimeout is how long a get looks for a holder, and seekPause how often it looks up.
	findTimeout = 10 * time.Second
	seekPause   = 50 * time.Millisecond
	// finalReadTime is how long the reads of a network at rest may take.
	finalReadTime = time.Minute
)

// operation is a command that has not ended.
type operation struct {
	what string
	// changes is the name that it puts or removes, if any.
	changes string
}

// users give commands to random peers, and hold the answers against the history.
type users struct {
	*world
	underWay []*operation
	// atRest is set once no command has an excuse to fail.
	atRest bool
}

func newUsers(w *world) *users { return &users{world: w} }

func (u *users) start() {
	u.repeat(meanOperationGap, func() {
		m := pick(u.rng, u.machines)
		if !m.up() || m.stopping {
			return
		}
		own := nameOf(m.number, u.rng.IntN(namesPerPeer))
		busy := slices.ContainsFunc(u.underWay, func(op *operation) bool { return op.changes == own })
		switch draw := u.rng.IntN(12); {
		case draw < 4 && !busy:
			u.put(m.process, own)
		case draw < 6 && !busy && u.history.mayExist(own):
			u.remove(m.process, own)
		case draw >= 10 && !busy && len(u.history.byName[own]) > 0:
			u.changeVersions(m.process, own)
		case draw == 9 && u.splits && len(u.history.byName[own]) > 0:
			u.unpin(m.process, own)
		case draw < 8 && len(u.history.names) > 0:
			u.get(m.process, pick(u.rng, u.history.names))
		default:
			u.list(m.process)
		}
	})
}

// nameOf gives each peer names of its own, which lie all over the ring.
func nameOf(peer, index int) string { return fmt.Sprintf("%c-of-%d", 'a'+index, peer) }

// do runs a command as a task of a peer. A crash ends it where it is.
func (u *users) do(p *process, op operation, command func(*task.Task) error) {
	op.what = fmt.Sprintf("%s on %s", op.what, p.machine)
	p.peer.Go(func(t *task.Task) {
		u.underWay = append(u.underWay, &op)
		defer func() {
			u.underWay = slices.DeleteFunc(u.underWay, func(other *operation) bool { return other == &op })
		}()
		u.tracef("%s begins", op.what)
		err := command(t)
		if err == nil {
			u.tracef("%s ends", op.what)
			return
		}
		u.tracef("%s fails: %v", op.what, err)
		if errors.Is(err, errAbandoned) || errors.Is(err, usecase.ErrPoolFull) || errors.Is(err, errOverQuota) {
			return // that is a definite answer
		}
		u.counts.Unsure++
		if u.atRest {
			u.fail(Converges, "in a network at rest, %s fails: %v", op.what, err)
		}
	})
}

func (u *users) pickContent() cid.Cid {
	if used := u.history.contents(); len(used) > 0 && u.rng.IntN(reuseOdds) == 0 {
		return pick(u.rng, used)
	}
	label := fmt.Sprint("file", len(u.labels))
	hash, _ := multihash.Sum([]byte(label), multihash.SHA2_256, -1) // that hash cannot fail
	root := cid.NewCidV1(cid.Raw, hash)
	u.labels[root] = label
	return root
}

func (u *users) put(p *process, name string) {
	if before := u.unfinishedPut(name); before != nil && u.rng.IntN(2) == 0 { // its user runs it again
		u.putContent(p, &change{name: name, root: before.root, copies: before.copies, replace: before.replace, keep: before.keep, noPin: before.noPin})
		return
	}
	c := &change{name: name, root: u.pickContent(), copies: pick(u.rng, []int{1, 2, 3, 3, 3}), replace: u.rng.IntN(3) == 0}
	if !c.replace {
		c.keep = pick(u.rng, []int{0, 0, 0, 0, 1, 2, 2, 3})
	}
	if isNew := len(u.history.putsOf(c.root)) == 0; u.splits && isNew && u.rng.IntN(2) == 0 {
		u.split(c.root, name)
	}
	if u.layouts.isSplit(c.root) {
		c.noPin, c.outgrows, c.abandoned = u.rng.IntN(3) == 0, u.rng.IntN(4) == 0, u.rng.IntN(abandonOdds) == 0
	}
	u.putContent(p, c)
}

func (u *users) putContent(p *process, c *change) {
	name := c.name
	c.publisher, c.reading = p.number, true
	u.begin(c)
	what := fmt.Sprintf("put %s --name %s --copies %d --replace=%v --keep %d --no-pin=%v", u.label(c.root), name, c.copies, c.replace, c.keep, c.noPin)
	inParts := u.layouts.isSplit(c.root)
	if inParts {
		u.counts.Interrupted++ // until it is acknowledged, since a crash ends it where it is
	}
	u.do(p, operation{what, name}, func(t *task.Task) error {
		upload, err := p.peer.BeginPut(t, usecase.Put{Name: name, Copies: c.copies, Replace: c.replace, Keep: c.keep, NoPin: c.noPin})
		if err != nil {
			return err
		}
		defer upload.End()
		if err := u.accept(t, p, upload, c); err != nil {
			if errors.Is(err, usecase.ErrPoolFull) {
				u.counts.PoolFull++
			}
			return upload.Explain(t, err)
		}
		results, err := upload.Wait(t)
		if err != nil {
			return err
		}
		r := results[0]
		u.tracef("%s has %d of %d copies", u.label(c.root), r.Copies, r.Wanted)
		u.traceFate(r.Previous, r.Fate)
		if r.Unlisted != nil {
			return r.Unlisted
		}
		c.noteFate(r.Previous, r.Fate)
		u.notePruned(c, r.Pruned)
		c.held, c.version = r.Copies, r.Version.Number
		u.counts.Puts++
		if inParts {
			u.counts.SplitPuts++
			u.counts.Interrupted--
		}
		u.acknowledge(c)
		return nil
	})
}

func (u *users) accept(t *task.Task, p *process, upload *usecase.Upload, c *change) error {
	staged, err := u.stage(t, p, upload, c)
	if err != nil {
		return err
	}
	c.reading = false
	if staged.InParts {
		u.tracef("%s commits %s", p.machine, u.label(c.root))
		u.commitBegins(p.machine)
	}
	return upload.Accept(t, staged)
}

// traceFate says what became of content that has lost a name.
func (u *users) traceFate(root cid.Cid, f usecase.Fate) {
	switch {
	case f.Released:
		u.tracef("%s is withdrawn, and %d holders have yet to hear of it", u.label(root), f.Unaware)
	case f.NeededBy != "":
		u.tracef("%s stays, since %s needs it", u.label(root), f.NeededBy)
	case f.KeptBecause != "":
		u.tracef("%s stays, since %s", u.label(root), f.KeptBecause)
	}
}

func (u *users) begin(c *change) *change {
	c.began, c.ended, c.bindingFrom = u.now(), never, never
	c.wipedOf, c.unpins = map[cid.Cid]int{}, u.machines[c.publisher].process.unpinning[c.root]
	u.history.add(c)
	u.changeBegins(u.machines[c.publisher])
	return c
}

func (u *users) remove(p *process, name string) {
	c := u.begin(&change{publisher: p.number, name: name})
	u.do(p, operation{"rm " + name, name}, func(t *task.Task) error {
		r, err := p.peer.Remove(t, name)
		return u.removed(c, r, err)
	})
}

// removed takes in the answer to a removal.
func (u *users) removed(c *change, r usecase.Removal, err error) error {
	if err != nil {
		return err
	}
	u.traceFate(r.Root, r.Fate)
	if r.Unlisted != nil {
		return r.Unlisted
	}
	c.noteFate(r.Root, r.Fate)
	u.notePruned(c, r.Pruned)
	u.counts.Removals++
	u.acknowledge(c)
	return nil
}

func (u *users) get(p *process, name string) {
	u.do(p, operation{what: "get " + name}, func(t *task.Task) error {
		began := u.now()
		ref, err := p.peer.Resolve(t, name)
		if err != nil && !errors.Is(err, fileref.ErrNotFound) {
			return err
		}
		if ref.MayBeOutdated {
			return names.ErrIncomplete
		}
		u.counts.Gets++
		u.checkRead("a get on "+p.String(), name, ref.Root, began)
		if u.lost(ref.Root) || u.lostItsOwnCopies(ref.Root) || p.disk.holds(ref.Root) { // checkDurable has judged a loss
			return nil
		}
		err = u.fetch(t, p, ref.Root)
		if removedMeanwhile := u.lost(ref.Root); removedMeanwhile && errors.Is(err, errNoHolder) {
			return nil
		}
		return err
	})
}

// fetch finds a holder of a file, and keeps the file as cache.
func (u *users) fetch(t *task.Task, p *process, root cid.Cid) error {
	download := holderWanted{found: p.shared[root]}
	finder := find.New(find.Config{Env: p.env, Gossip: p.gossip, Walk: p.walk, DHT: dht{p}},
		find.Request{Key: keyOf(root), Download: &download, Timeout: findTimeout})
	defer finder.Close()
	for deadline := u.now() + findTimeout; !download.found; {
		if u.now() > deadline {
			return errNoHolder
		}
		finder.Seek()
		if err := t.Sleep(seekPause); err != nil {
			return err
		}
	}
	return t.Do(func(done func(error)) { p.download(root, file{}, done) })
}

func (u *users) list(p *process) {
	u.do(p, operation{what: "ls"}, func(t *task.Task) error {
		began, listed := u.now(), map[string]cid.Cid{}
		whole, err := p.peer.List(t, names.Query{Recursive: true}, func(items []names.Item) error {
			for _, item := range items {
				listed[item.Name] = names.CID(item.Record)
			}
			return nil
		})
		if err != nil {
			return err
		}
		if !whole {
			return names.ErrIncomplete
		}
		u.counts.Listings++
		for _, name := range u.history.names {
			u.checkRead("a whole listing on "+p.String(), name, listed[name], began)
		}
		return nil
	})
}

func (u *users) acceptLoss(p *process) {
	u.do(p, operation{what: "accept-loss"}, p.peer.AcceptLoss)
}

// readEverything lists on every peer, and gets every name and its versions, once the network is at rest.
func (u *users) readEverything() {
	u.atRest = true
	for _, m := range u.machines {
		u.list(m.process)
		u.checkPublished(m.process)
	}
	for _, name := range u.history.names {
		u.get(pick(u.rng, u.machines).process, name)
		u.versions(u.machines[u.history.byName[name][0].publisher].process, name, nil)
	}
	u.pass(tick)
	for deadline := u.now() + finalReadTime; len(u.underWay) > 0 && u.violation == nil; u.pass(tick) {
		if u.now() > deadline {
			u.fail(Runs, "in a network at rest, %s has not ended after %v", u.underWay[0].what, finalReadTime)
		}
	}
}
