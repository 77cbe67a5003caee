package names

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"bytes"

	"peerd/internal/task"
	"peerd/protocol/catalog"
	"peerd/protocol/wire"
)

// restoreScope says which of the records that are held for others are to be put on
// the rings again. Each scope includes those before it.
type restoreScope int

const (
	restoreNone    restoreScope = iota
	restoreOrphans              // those whose publishers do not answer
	restoreAll
)

// maxUnsavedHeld bounds the files whose records wait in memory to be written.
const maxUnsavedHeld = 256

var errHoldersUnasked = errors.New("some holders have yet to say what they know")

// heldNames keeps, for each manifest that this peer has a part in, the publisher's
// latest records of the names that the content has or had. A key is the CID and
// the publisher, and a value a wire.Holding with only its names.
//
// Rows are written a moment late, so that a put pays no sync for them. The holders
// exchange them again after a crash.
type heldNames struct {
	table table
	// unsaved has the rows that wait to be written, or are being written.
	unsaved map[string][]byte
	writing task.Mutex // keeps an older value from being written over a newer one
}

func newHeldNames(rows catalog.Table) *heldNames {
	return &heldNames{table: table{rows}, unsaved: map[string][]byte{}}
}

// get returns a row's records by name. It returns none for a row that cannot be
// read, which the other holders then fill again.
func (h *heldNames) get(key string) map[string]*wire.Record {
	raw, waiting := h.unsaved[key]
	if !waiting {
		raw, _ = h.table.rows.Get(key)
	}
	byName := map[string]*wire.Record{}
	for _, r := range decodeHeld(raw) {
		byName[r.GetName()] = r
	}
	return byName
}

func decodeHeld(raw []byte) []*wire.Record {
	var row wire.Holding
	if proto.Unmarshal(raw, &row) != nil {
		return nil
	}
	return row.GetNames()
}

func (h *heldNames) save(t *task.Task) error {
	h.writing.Lock(t)
	defer h.writing.Unlock()
	if len(h.unsaved) == 0 {
		return nil
	}
	var rows []Row
	for _, key := range slices.Sorted(maps.Keys(h.unsaved)) {
		rows = append(rows, Row{key, h.unsaved[key]})
	}
	if err := t.OnDisk(func() error { return h.table.write(rows) }); err != nil {
		return err
	}
	for _, row := range rows {
		if bytes.Equal(h.unsaved[row.Key], row.Value) { // or it has changed meanwhile
			delete(h.unsaved, row.Key)
		}
	}
	if len(h.unsaved) == 0 {
		h.unsaved = map[string][]byte{} // a sweep may have made it large, and a map never shrinks
	}
	return nil
}

// withinLimits returns as many records as one holding may carry: the names that were
// put before the entries of folders, and of each the latest first. So a removal
// always displaces the record that it removes, or an older one.
func withinLimits(records []*wire.Record) []*wire.Record {
	slices.SortFunc(records, func(a, b *wire.Record) int {
		return cmp.Or(
			cmp.Compare(len(a.GetRoot()), len(b.GetRoot())), // only an entry has a root
			cmp.Compare(b.GetSequence(), a.GetSequence()),
			cmp.Compare(a.GetName(), b.GetName()),
		)
	})
	size := 0
	for i := range records {
		size += proto.Size(&wire.Holding{Names: records[i : i+1]})
		if i == wire.MaxHoldingNames || size > wire.MaxHoldingNameBytes {
			return records[:i]
		}
	}
	return records
}

// MergeNames keeps what is new among some records that a peer sent with a holding,
// and answers with all that are kept for that holding.
func (s *Service) MergeNames(root cid.Cid, publisher peer.ID, heard []*wire.Record, done func([]*wire.Record)) {
	heard = slices.DeleteFunc(slices.Clone(heard), func(r *wire.Record) bool { return peer.ID(r.GetPublisher()) != publisher })
	s.cfg.Tasks.Go(func(t *task.Task) {
		var kept []*wire.Record
		if publisher == s.self {
			kept = s.mergeOwn(t, root, heard)
		} else {
			kept = s.mergeHeld(t, root.KeyString()+string(publisher), heard)
		}
		s.cfg.Env.Clock.After(0, func() { done(kept) }) // outside the task, like any other answer
	})
}

// ForgetHeld drops the records that were kept for a holding that has gone.
func (s *Service) ForgetHeld(root cid.Cid, publisher peer.ID) {
	if publisher != s.self {
		s.held.unsaved[root.KeyString()+string(publisher)] = nil
		s.saveSoon()
	}
}

// mergeHeld keeps the genuine records that are later than those of a row, and returns all.
func (s *Service) mergeHeld(t *task.Task, key string, heard []*wire.Record) []*wire.Record {
	h := s.held
	latest := h.get(key)
	outdated := func(r *wire.Record) bool { return r.GetSequence() <= latest[r.GetName()].GetSequence() }
	news := s.cfg.Signatures.genuine(t, slices.DeleteFunc(heard, outdated))
	if len(news) == 0 {
		return withinLimits(inNameOrder(latest))
	}
	if len(h.unsaved) >= maxUnsavedHeld && h.save(t) != nil {
		clear(h.unsaved) // the disk takes none, and memory must not fill instead
	}
	latest = h.get(key) // another holder's records may have come during those waits
	for _, r := range news {
		if !outdated(r) {
			latest[r.GetName()] = r
		}
	}
	kept := withinLimits(inNameOrder(latest))
	h.unsaved[key], _ = proto.Marshal(&wire.Holding{Names: kept}) // they were decoded, so they encode
	s.saveSoon()
	return kept
}

// mergeOwn is for this peer's own manifests, whose records are kept in the ledger.
func (s *Service) mergeOwn(t *task.Task, root cid.Cid, heard []*wire.Record) []*wire.Record {
	own, err := s.ledger.forHolders(t, root)
	ownByName := map[string]*wire.Record{}
	for _, r := range own {
		ownByName[r.GetName()] = r
	}
	// Holders often have older records. Leaving those out here keeps their answers
	// from waiting for the ledger's lock, and so for the disk.
	unknown := slices.DeleteFunc(restorable(heard, root, false), func(r *wire.Record) bool {
		return !isAhead(r, ownByName[r.GetName()], fromHolder)
	})
	news := map[string]*wire.Record{}
	for _, r := range s.cfg.Signatures.genuine(t, unknown) {
		news[r.GetName()] = r
	}
	if err := errors.Join(err, s.learn(t, inNameOrder(news), fromHolder)); err != nil {
		s.cfg.Log.Warn("could not compare a file's names with a holder's", "cid", root, "error", err)
	}
	return withinLimits(own)
}

// forHolders returns the records of the names that content has or had, and of the
// first names below those if it is a folder.
func (l *Ledger) forHolders(t *task.Task, root cid.Cid) ([]*wire.Record, error) {
	records, err := l.EverPutFor(t, root)
	if err != nil {
		return nil, err
	}
	tops := slices.DeleteFunc(slices.Clone(records), func(r *wire.Record) bool { return !r.GetFolder() || !WasPutFor(r, root) })
	if len(tops) == 0 {
		return records, nil
	}
	err = t.OnDisk(func() error {
		for _, top := range tops {
			err := l.Scan(publicationRow+top.GetName()+"/", func(_ string, value []byte) bool {
				p := new(wire.Publication)
				if proto.Unmarshal(value, p) == nil { // whoever needs a damaged record reports it
					records = append(records, p.GetRecord())
				}
				return len(records) < wire.MaxHoldingNames
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return records, err
}

// restorable returns those of the records held with some content that may go on
// the rings again. A record that gave a name to other content only tells the holders
// that theirs has lost it: they do not hear what becomes of the name after that.
func restorable(held []*wire.Record, root cid.Cid, withdrawn bool) (records []*wire.Record) {
	tops := map[string]bool{}
	for _, r := range held {
		tops[r.GetName()] = WasPutFor(r, root)
	}
	for _, r := range held {
		isEntry := InFolder(r) && cidOf(r.GetRoot()) == root && tops[TopOf(r)]
		namesIt := WasPutFor(r, root) || isEntry
		stands := namesIt && !withdrawn
		if stands || !Live(r) {
			records = append(records, r)
		}
	}
	return records
}

// restoreHeld puts the records that this peer holds for others on the rings again,
// and drops those of files in which it has no part any more.
func (s *Service) restoreHeld(t *task.Task, scope restoreScope) (failure error) {
	if err := s.held.save(t); err != nil {
		s.cfg.Log.Debug("could not save the names of held files", "error", err)
	}
	from := ""
	for {
		var rows []Row
		err := t.OnDisk(func() error {
			return s.held.table.scan("", from, func(key string, value []byte) bool {
				rows = append(rows, Row{key, slices.Clone(value)})
				return len(rows) < maxUnsavedHeld
			})
		})
		if err != nil || len(rows) == 0 {
			return cmp.Or(err, failure)
		}
		from = rows[len(rows)-1].Key + "\x00"
		batch, unasked := s.toRestore(t, rows, scope)
		if unasked {
			failure = errHoldersUnasked
		}
		if err := s.deliver(t, batch); err != nil {
			return err
		}
	}
}

// toRestore leaves out the files whose other holders have yet to be heard, and
// reports whether there are any: those may know that a name was removed.
func (s *Service) toRestore(t *task.Task, rows []Row, scope restoreScope) (batch []*wire.Publication, unasked bool) {
	var stale []Row
	var records []*wire.Record
	for _, row := range rows {
		n, root, _ := cid.CidFromBytes([]byte(row.Key)) // a damaged key has no manifest
		standing := s.cfg.Copies.Standing(root, peer.ID(row.Key[n:]))
		switch {
		case !standing.Known:
			stale = append(stale, Row{Key: row.Key})
		case standing.Unasked:
			unasked = true
		case scope == restoreAll || !standing.PublisherAnswers:
			records = append(records, restorable(decodeHeld(row.Value), root, standing.Wanted == 0)...)
		}
	}
	// One that the disk has damaged would have the whole batch refused.
	for _, r := range s.cfg.Signatures.genuine(t, records) {
		batch = append(batch, &wire.Publication{Record: r})
	}
	if len(stale) > 0 {
		_ = t.OnDisk(func() error { return s.held.table.write(stale) }) // if it fails, the next pass drops them
	}
	return batch, unasked
}
