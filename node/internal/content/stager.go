package content

import (
	"cmp"
	"errors"
	"slices"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/bufpool"
	"peerd/internal/part"
	"peerd/internal/usecase"
	"peerd/store"
)

// stager takes the blocks of one put.
//
// While the file may fit, it writes them to the store, and its parts are sent from
// there without holding up the input. Once the store is full it lets go of the pin.
// From then on each part waits in a spool until it has its copies, and the input waits for those.
type stager struct {
	*Service
	put    Put
	sender *sender
	cutter part.Cutter
	bytes  int64 // of the blocks so far
	// release1 is whether the network has a peer of that release, once that has been asked.
	release1 *bool

	// pin is nil once the file is not to be pinned.
	pin        *store.Writer
	pinRefusal error // why, if the store has refused it
	// unstored has the latest blocks that were put to pin, which it may yet refuse.
	// Before them, it has taken stored.
	unstored []blocks.Block
	stored   int
	unsent   []cutPart

	// spool has the members of the part that is being cut, if there is no pin.
	spool *spool
}

// cutPart is a part whose members are among the first blocks that were put to a pin.
type cutPart struct {
	part.Part
	blocks int
}

func (s *Service) newStager(put Put) *stager {
	st := &stager{Service: s, put: put, sender: s.newSender(put.Pool)}
	// A file that is too large would only fill this peer before the others.
	tooLarge := max(put.Size, 1) > s.cfg.Store.Usage().Capacity && s.hasPeerForParts()
	if tooLarge || put.NoPin && !st.servesRelease1() {
		st.spool = s.cfg.Outbox.newSpool()
	} else {
		st.pin = s.cfg.Store.Stage(put.Size)
	}
	return st
}

func (s *Service) hasPeerForParts() bool {
	return slices.ContainsFunc(s.cfg.Host.Known(), s.cfg.Host.Newer)
}

// hasRelease1Peer reports whether a file that fits must stay whole, so that every peer can hold it.
func (s *Service) hasRelease1Peer() bool {
	return slices.ContainsFunc(s.cfg.Host.Known(), s.cfg.Host.Release1)
}

// servesRelease1 is [Service.hasRelease1Peer], with one answer for the whole put.
func (st *stager) servesRelease1() bool {
	if st.release1 == nil {
		st.release1 = new(st.hasRelease1Peer())
	}
	return *st.release1
}

// worthSplitting reports whether a file that is pinned goes to the pool in parts.
func (st *stager) worthSplitting() bool { return st.bytes > part.SmallBytes && !st.servesRelease1() }

func (st *stager) add(b blocks.Block) error {
	st.bytes += int64(len(b.RawData()))
	if st.pin == nil {
		return st.addUnpinned(b)
	}
	bufpool.Retain(b)
	st.unstored = append(st.unstored, b)
	if st.cutter.Add(b.Cid(), len(b.RawData())) {
		st.cut()
	}
	if err := st.notePinned(st.pin.Put(b)); err != nil || st.pin == nil {
		return err
	}
	for st.nextIsStored() && st.worthSplitting() && st.sender.ready() {
		if err := st.sendNext(); err != nil {
			return err
		}
	}
	return nil
}

func (st *stager) cut() {
	if p, ok := st.cutter.Cut(); ok {
		st.unsent = append(st.unsent, cutPart{p, st.stored + len(st.unstored)})
	}
}

// notePinned follows a write to the pin, which has ended with some error.
func (st *stager) notePinned(err error) error {
	written := st.pin.Stored() - st.stored
	bufpool.Release(st.unstored[:written]...)
	st.unstored = slices.Delete(st.unstored, 0, written)
	st.stored += written
	if errors.Is(err, store.ErrNoSpace) && st.hasPeerForParts() {
		st.pinRefusal = err
		return st.giveUpPin()
	}
	return err
}

func (st *stager) nextIsStored() bool { return len(st.unsent) > 0 && st.unsent[0].blocks <= st.stored }

func (st *stager) sendNext() error {
	next := st.unsent[0]
	st.unsent = slices.Delete(st.unsent, 0, 1)
	return st.sender.sendStaged(next.Part)
}

// giveUpPin sends what has been cut so far, and then frees the room that the pin took.
func (st *stager) giveUpPin() error {
	for st.nextIsStored() && !st.put.NoPin {
		if err := st.sendNext(); err != nil {
			return err
		}
	}
	for _, p := range st.unsent {
		members, err := st.spoolAgain(p.Members)
		if err == nil {
			err = st.sender.send(p.Part, members)
		}
		if err != nil {
			return err
		}
	}
	st.unsent = nil
	pending, err := st.spoolAgain(st.cutter.Pending())
	if err != nil {
		return err
	}
	st.spool = pending
	return errors.Join(st.sender.wait(), st.closePin())
}

// spoolAgain copies blocks that were put to the pin into a spool.
func (st *stager) spoolAgain(members []part.Member) (*spool, error) {
	unstored := map[cid.Cid]blocks.Block{}
	for _, b := range st.unstored {
		unstored[b.Cid()] = b
	}
	s := st.cfg.Outbox.newSpool()
	copyOne := func(c cid.Cid) error {
		if b := unstored[c]; b != nil {
			return s.put(b)
		}
		b, err := st.cfg.Store.PooledBlock(c)
		if err != nil {
			return err
		}
		defer bufpool.Release(b)
		return s.put(b)
	}
	for _, m := range members {
		if err := copyOne(m.CID); err != nil {
			s.close()
			return nil, err
		}
	}
	return s, nil
}

func (st *stager) addUnpinned(b blocks.Block) error {
	if st.cutter.Has(b.Cid()) {
		return nil
	}
	if err := st.spool.put(b); err != nil {
		return err
	}
	if st.cutter.Add(b.Cid(), len(b.RawData())) {
		return st.sendSpooled()
	}
	return nil
}

func (st *stager) sendSpooled() error {
	p, ok := st.cutter.Cut()
	if !ok {
		return nil
	}
	members := st.spool
	st.spool = st.cfg.Outbox.newSpool()
	return st.sender.send(p, members)
}

// finish follows the file's last block. If the file is to be held in parts, those then have their copies.
func (st *stager) finish(file store.File) (usecase.Staged, error) {
	staged := usecase.Staged{Root: file.Root, Size: file.Size, DAGSize: file.DAGSize, InParts: true}
	if st.pin != nil {
		if err := st.notePinned(st.pin.Flush()); err != nil {
			return staged, err
		}
	}
	if st.pin == nil {
		return staged, cmp.Or(st.sendSpooled(), st.sender.wait())
	}
	pin := st.pin
	staged.Pin = func() error { return pin.Commit(file) }
	staged.InParts = goesInParts(st.put.Pool.LayoutOf(file.Root), st.sender.any || st.worthSplitting())
	if !staged.InParts {
		return staged, nil
	}
	st.cut()
	for len(st.unsent) > 0 {
		if err := st.sendNext(); err != nil {
			return staged, err
		}
	}
	return staged, st.sender.wait()
}

// goesInParts decides for a file that fits on this peer.
func goesInParts(published usecase.Layout, worthSplitting bool) bool {
	return published == usecase.InParts || published == usecase.Unpublished && worthSplitting
}

func (st *stager) closePin() error {
	pin := st.pin
	if pin == nil {
		return nil
	}
	bufpool.Release(st.unstored...)
	st.pin, st.unstored = nil, nil
	return pin.Close()
}

func (st *stager) close() error {
	st.sender.close()
	if st.spool != nil {
		st.spool.close()
	}
	return st.closePin()
}
