package copies

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"peerd/protocol/wire"
)

// DefaultAbandonAfter is the default of [Settings.AbandonAfter].
const DefaultAbandonAfter = 15 * time.Minute

const (
	// renewalsPerLease lets two renewals in a row be lost.
	renewalsPerLease = 3
	// overlapReach is for how many new parts in a row the holders of the previous
	// version are still taken to have most blocks. A small change touches no more.
	overlapReach = 2
)

var errUploadEnded = errors.New("the put has been given up")

// Upload is a put that sends its parts to the pool as they are cut.
//
// Its manifest is a lease, which it renews until it ends. [Upload.Commit] replaces that
// with one that names the file and lasts. Otherwise the lease runs out, and every
// holder deletes its parts unasked. So a put leaves nothing behind even if its
// publisher never returns, and one that is run again soon finds its parts in place.
type Upload struct {
	m    *Machine
	op   *operation
	file *holding
	// parts counts the distinct parts so far.
	parts uint32

	// previous is the holding of the version that this put follows, or nil.
	previous *holding
	// matched is the index in previous after the last part that the two share, and
	// unmatched counts the parts that have come since.
	matched, unmatched uint32
}

// BeginUpload starts a put that is to have n copies of each part. previous may name
// an earlier version of the file, whose holders are then preferred.
func (m *Machine) BeginUpload(n int, previous cid.Cid) (*Upload, error) {
	if err := checkCopies(n); err != nil {
		return nil, err
	}
	id := binary.BigEndian.AppendUint64(nil, m.env.Rand.Uint64())
	id = binary.BigEndian.AppendUint64(id, m.env.Rand.Uint64())
	hash, _ := multihash.Sum(id, multihash.IDENTITY, -1) // that hash cannot fail
	root := cid.NewCidV1(cid.Raw, hash)                  // it stands in for the file's
	lease := cmp.Or(m.settings.AbandonAfter, DefaultAbandonAfter)
	manifest := &wire.Manifest{
		Cid: root.Bytes(), Copies: uint32(n),
		Split: &wire.Split{Id: id, LeaseSeconds: uint32(min(max(lease/time.Second, 1), wire.MaxLeaseSeconds))},
	}
	if err := m.sign(manifest, 0); err != nil {
		return nil, err
	}
	u := &Upload{m: m, op: new(operation), file: m.add(root, manifest)}
	u.file.split.uploading = true
	m.setTerms(u.file, manifest)
	if earlier := m.publishedManifests(previous); len(earlier) > 0 {
		u.previous = earlier[0]
	}
	u.renewLater()
	return u, nil
}

func (u *Upload) renewLater() {
	m, file := u.m, u.file
	m.after(time.Duration(file.split.leaseSeconds)*time.Second/renewalsPerLease, func() {
		if u.op.cancelled || !file.leased() || file.withdrawn() {
			return
		}
		if err := m.signAgain(file, file.wanted(), 0); err != nil {
			m.cfg.Log.Warn("could not renew the lease of a put", "error", err)
		}
		u.renewLater()
	})
}

// Place adds the file's next part, and waits for those of its copies that can be made
// now. Until done, [MachineConfig.Fetch] and other peers must be able to read the part
// here. With staged, the store has its blocks already, and so takes a copy first.
func (u *Upload) Place(root cid.Cid, size int64, staged bool, done func(Outcome, error)) {
	m := u.m
	h, err := u.add(root, size)
	if err != nil {
		m.soon(func() { done(Outcome{}, err) })
		return
	}
	p := m.newPlacement(u.op, h, true)
	if staged {
		p.overlapping = []peer.ID{m.self}
	}
	p.overlapping = slices.Concat(p.overlapping, m.holdersOfSamePart(h), u.holdersOfPreviousVersion(root))
	p.completeWhenFree(func(o Outcome) { done(o, u.err()) })
}

func (u *Upload) err() error {
	if u.op.cancelled || u.file.withdrawn() {
		return errUploadEnded
	}
	return nil
}

// add returns the holding of a part, which the file may have had before.
func (u *Upload) add(root cid.Cid, size int64) (*holding, error) {
	if err := u.err(); err != nil {
		return nil, err
	}
	if repeated := u.m.partOf(u.file, root); repeated != nil {
		return repeated, nil
	}
	if u.parts == wire.MaxParts {
		return nil, fmt.Errorf("a file can have at most %d parts; put it as several files", wire.MaxParts)
	}
	u.parts++
	return u.m.signPart(u.file, root, u.parts-1, size)
}

// partOf returns the holding of a part in one file, if any.
func (m *Machine) partOf(file *holding, root cid.Cid) *holding {
	for _, h := range m.holdings[root] {
		if h.file == file {
			return h
		}
	}
	return nil
}

func (m *Machine) signPart(file *holding, root cid.Cid, index uint32, size int64) (h *holding, err error) {
	part := &wire.Part{Cid: root.Bytes(), Index: index, Size: uint64(size)}
	part.Signature, err = m.cfg.Signer.Sign(signedPart([]byte(file.split.id), part))
	if err != nil {
		return nil, fmt.Errorf("sign a part: %w", err)
	}
	h = m.addPart(file, root, part)
	m.markUnsaved(h)
	return h, nil
}

// holdersOfPreviousVersion lists the peers that probably have most blocks of the next
// part: those of the part that lay at its place in the previous version.
func (u *Upload) holdersOfPreviousVersion(root cid.Cid) []peer.ID {
	m, previous := u.m, u.previous
	if previous == nil {
		return nil
	}
	if same := m.partOf(previous, root); same != nil {
		u.matched, u.unmatched = same.index+1, 0
		return nil
	}
	u.unmatched++
	if u.unmatched > overlapReach {
		return nil
	}
	if previous.split == nil {
		return m.holdersOf(previous)
	}
	// A change may also add a part after the last.
	index := min(u.matched+u.unmatched, previous.split.count) - 1
	if counterpart := previous.split.parts[index]; counterpart != nil {
		return m.holdersOf(counterpart)
	}
	return nil
}

// Commit publishes the parts that were placed as a file. It counts a copy only once its
// holder has saved that, and reports the part that has the fewest. size is that of the
// file's blocks. Whatever the outcome, the file is published from here on.
func (u *Upload) Commit(root cid.Cid, size, contentSize int64, done func(Outcome, error)) {
	m := u.m
	file, err := u.commit(root, size, contentSize)
	if err != nil {
		m.soon(func() { done(Outcome{}, err) })
		return
	}
	m.whenSaved([]*holding{file}, func(saveErr error) {
		if saveErr != nil {
			done(Outcome{}, saveErr)
			return
		}
		m.placeFile(u.op, file, func(o Outcome) {
			if file != u.file {
				u.Withdraw()
			}
			done(o, nil)
		})
	})
}

// commit returns the holding under which the file's parts are kept. If the file is
// published in the same parts already, that is the earlier one, and this put only mends it.
func (u *Upload) commit(root cid.Cid, size, contentSize int64) (file *holding, err error) {
	m := u.m
	if err := u.err(); err != nil {
		return nil, err
	}
	published := m.publishedManifests(root)
	if i := slices.IndexFunc(published, u.hasSameParts); i >= 0 {
		file = published[i]
		err = u.mend(file)
	} else {
		file = u.file
		err = u.bind(root, size, contentSize)
	}
	if err != nil {
		return nil, err
	}
	for _, part := range file.partsInOrder() {
		m.doubtHolders(part)
		m.postpone(part, m.now().Add(jobBackoff.Max)) // or a repair, which is slow, would come first
	}
	return file, nil
}

func (u *Upload) hasSameParts(other *holding) bool {
	if other.split == nil || other.split.count != u.parts {
		return false
	}
	for index, part := range other.split.parts {
		if ours := u.file.split.parts[index]; ours == nil || ours.root != part.root {
			return false
		}
	}
	return true
}

// mend gives an earlier split of the same file the parts that a restore has lost track
// of, and at least the copies that this put asks for.
func (u *Upload) mend(file *holding) error {
	for _, part := range u.file.partsInOrder() {
		if file.split.parts[part.index] != nil {
			continue
		}
		if _, err := u.m.signPart(file, part.root, part.index, part.size()); err != nil {
			return err
		}
	}
	return u.m.declareSplit(file, max(file.wanted(), u.file.wanted()))
}

// bind replaces the lease with a manifest that names the file.
func (u *Upload) bind(root cid.Cid, size, contentSize int64) error {
	m, file := u.m, u.file
	manifest := &wire.Manifest{
		Cid: root.Bytes(), Size: uint64(size), Copies: file.terms.copies,
		Split: &wire.Split{Id: []byte(file.split.id), Parts: u.parts, ContentSize: uint64(contentSize)},
	}
	if err := m.sign(manifest, file.terms.sequence); err != nil {
		return err
	}
	m.setTerms(file, manifest)
	m.markSignedInThisRun(file)
	return nil
}

// Abandon ends a put. Unless that was committed, its parts stay on other peers until the lease runs out.
func (u *Upload) Abandon() {
	u.op.cancelled = true
	u.file.split.uploading = false
	u.m.wake()
	if !u.file.leased() {
		return
	}
	for _, part := range u.file.ownParts() {
		if part.take != nil {
			u.m.cancelTake(part)
		}
		u.m.touch(part)
	}
}

// Withdraw ends a put, and unless that was committed has its parts deleted now.
func (u *Upload) Withdraw() {
	u.Abandon()
	if !u.file.leased() || u.file.withdrawn() {
		return
	}
	if err := u.m.signAgain(u.file, 0, 0); err != nil {
		u.m.cfg.Log.Warn("could not withdraw the parts of a put; they go when its lease runs out", "error", err)
	}
}

// ID names the put's split, for [Machine.TakeBack].
func (u *Upload) ID() string { return u.file.split.id }

// TakeBack withdraws the split that a put has committed before it failed, if it has. The
// file's other manifests stay, also those that a restored peer has yet to learn of.
func (m *Machine) TakeBack(id string, done func(error)) {
	h := m.splitsByID[splitKey{id, m.self}]
	if h == nil || h.leased() { // a lease runs out by itself
		m.soon(func() { done(nil) })
		return
	}
	var err error
	if !h.withdrawn() {
		manifest := h.manifest()
		manifest.Copies, manifest.Split.TakenBack = 0, true
		err = m.sign(manifest, 0)
		if err == nil {
			m.markSignedInThisRun(h)
			m.setTerms(h, manifest)
		}
	}
	m.saveDeclared([]*holding{h}, err, func(err error) {
		if err != nil {
			done(err)
			return
		}
		m.releaseWithdrawn(new(operation), []*holding{h}, func(_ int, err error) { done(err) })
	})
}

// AwaitWithdrawal gives the holders that answer a moment to delete the parts of a put
// that was withdrawn, so that the next put finds their room free.
func (u *Upload) AwaitWithdrawal(done func()) {
	u.m.releaseWithdrawn(new(operation), []*holding{u.file}, func(int, error) { done() })
}
