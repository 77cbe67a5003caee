package faults

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"peerd/internal/part"
	"peerd/internal/task"
	"peerd/internal/usecase"
)

// This file has the files that are held in parts, and the commands about them.

const (
	// abandonAfter is every peer's lease. Some faults are shorter, and some longer.
	abandonAfter = 30 * time.Second
	// A split file has from 2 to maxParts parts, each of fileSize.
	maxParts = 5
	// One put in parts in abandonOdds is given up by its user.
	abandonOdds = 8
	// maxSending is how many parts a put has on their way at once.
	maxSending = 3
)

// readPauses has how long the input may take for a part. The longest outlasts a renewal of the lease.
var readPauses = []time.Duration{0, 0, 0, 0, 0, 0, 0, 0, 100 * time.Millisecond, 100 * time.Millisecond, time.Second, 12 * time.Second}

var errAbandoned = errors.New("its user has given it up")

// layouts has the parts of the contents that are large enough to be split.
type layouts map[cid.Cid][]cid.Cid

// pieces lists what the blocks of a file or a part are counted by: its parts, or itself.
func (l layouts) pieces(root cid.Cid) []cid.Cid {
	if parts := l[root]; parts != nil {
		return parts
	}
	return []cid.Cid{root}
}

func (l layouts) size(root cid.Cid) int64 { return fileSize * int64(max(len(l[root]), 1)) }

func (l layouts) isSplit(root cid.Cid) bool { return l[root] != nil }

// filesWith lists the contents that were put, and that have a part.
func (w *world) filesWith(piece cid.Cid) []cid.Cid {
	return slices.DeleteFunc(w.history.contents(), func(root cid.Cid) bool { return !slices.Contains(w.layouts[root], piece) })
}

// split gives new content its parts. Half of the time it is another file with one
// part changed, and that is the name's last if it can be, as with a new version.
func (u *users) split(root cid.Cid, name string) {
	earlier := slices.DeleteFunc(u.history.contents(), func(c cid.Cid) bool { return !u.layouts.isSplit(c) })
	if len(earlier) == 0 || u.rng.IntN(2) == 0 {
		for range 2 + u.rng.IntN(maxParts-1) {
			u.layouts[root] = append(u.layouts[root], u.newPart(root, len(u.layouts[root])))
		}
		return
	}
	base := pick(u.rng, earlier)
	for _, c := range u.history.byName[name] {
		if u.layouts.isSplit(c.root) {
			base = c.root
		}
	}
	parts := slices.Clone(u.layouts[base])
	changed := u.rng.IntN(len(parts))
	parts[changed] = u.newPart(root, changed)
	u.layouts[root] = parts
	u.tracef("%s has the parts of %s, but for number %d", u.label(root), u.label(base), changed)
}

func (u *users) newPart(file cid.Cid, index int) cid.Cid {
	label := fmt.Sprint(u.label(file), ".", index)
	hash, _ := multihash.Sum([]byte(label), multihash.SHA2_256, -1) // that hash cannot fail
	id := part.New([]part.Member{{CID: cid.NewCidV1(cid.Raw, hash), Size: fileSize}}).CID()
	u.labels[id] = label
	return id
}

// stage reads a put's content as the daemon does, which sends the parts of a large file as they are cut.
func (u *users) stage(t *task.Task, p *process, upload *usecase.Upload, c *change) (usecase.Staged, error) {
	parts, size := u.layouts[c.root], u.layouts.size(c.root)
	staged := usecase.Staged{Root: c.root, Size: size, DAGSize: size}
	staged.Pin = func() error { return p.disk.add(c.root, file{size: size, pinned: true}) }
	if parts == nil && !p.disk.fits(c.root) {
		return staged, errOverQuota
	}
	if parts == nil {
		return staged, nil
	}
	pinnedParts, abandonAt := len(parts), -1
	switch {
	case c.noPin:
		pinnedParts = 0
	case !p.disk.fits(c.root) || c.outgrows:
		pinnedParts = u.rng.IntN(len(parts))
		u.tracef("%s has room for %d parts of %s", p.machine, pinnedParts, u.label(c.root))
	}
	if c.abandoned {
		abandonAt = 1 + u.rng.IntN(len(parts))
	}

	s := &sender{process: p, upload: upload}
	defer s.close()
	for i, id := range parts {
		if err := s.send(t, usecase.Part{CID: id, Size: fileSize, Staged: i < pinnedParts}); err != nil {
			return staged, err
		}
		if err := t.Sleep(pick(u.rng, readPauses)); err != nil {
			return staged, err
		}
		if i+1 == abandonAt {
			return staged, errAbandoned
		}
	}
	if pinnedParts < len(parts) {
		staged.Pin = nil
	}
	staged.InParts = staged.Pin == nil || p.peer.LayoutOf(c.root) != usecase.Whole
	return staged, s.waitFor(t, 0)
}

// sender keeps one put's parts on their way. Meanwhile they can be had from its process's outbox.
type sender struct {
	*process
	upload  *usecase.Upload
	sending []cid.Cid
	placed  task.Cond
	err     error // the first failure
}

func (s *sender) send(t *task.Task, next usecase.Part) error {
	if err := s.waitFor(t, maxSending-1); err != nil {
		return err
	}
	s.sending = append(s.sending, next.CID)
	s.outbox[next.CID]++
	s.upload.PlacePart(next, func(err error) {
		if i := slices.Index(s.sending, next.CID); i >= 0 {
			s.sending = slices.Delete(s.sending, i, i+1)
			s.outbox[next.CID]--
		}
		if s.err == nil {
			s.err = err
		}
		s.placed.Broadcast()
	})
	return nil
}

// waitFor returns once no more than some parts are on their way, or one has failed.
func (s *sender) waitFor(t *task.Task, most int) error {
	if err := s.placed.Wait(t, func() bool { return s.err != nil || len(s.sending) <= most }); err != nil {
		return err
	}
	return s.err
}

func (s *sender) close() {
	for _, id := range s.sending {
		s.outbox[id]--
	}
	s.sending = nil
}

// unfinishedPut returns a name's last change if that is a put in parts that was not acknowledged, or nil.
func (u *users) unfinishedPut(name string) *change {
	changes := u.history.byName[name]
	if len(changes) == 0 {
		return nil
	}
	if last := changes[len(changes)-1]; !last.acknowledged && u.layouts.isSplit(last.root) {
		return last
	}
	return nil
}

// unpin ends the pin of a split file that was put under a name, unless that is its last copy.
func (u *users) unpin(p *process, name string) {
	changes := u.history.byName[name]
	root := changes[len(changes)-1].root
	if !u.layouts.isSplit(root) || !p.disk.files[root].pinned {
		return
	}
	u.do(p, operation{what: "unpin " + u.label(root)}, func(t *task.Task) error {
		p.unpinning[root]++
		defer func() { p.unpinning[root]-- }()
		for _, put := range u.history.putsOf(root) {
			if put.publisher == p.number {
				put.unpins++
			}
		}
		unpin := func() error { return files{p.disk}.Unpin(root) }
		last, err := task.CallOrCancel(t, func(done func(bool, error)) func() { return p.peer.Copies.UnpinUnlessLast(root, unpin, done) })
		if err == nil && !last {
			u.counts.Unpins++
		}
		return err
	})
}
