package names

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
	"peerd/store"
)

// Which of the records that are held for others are to be put on the rings again.
const (
	restoreNone    int32 = iota
	restoreOrphans       // those whose publishers do not answer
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
	table store.Table

	mu      sync.Mutex // held from reading a row to writing it
	unsaved map[string][]byte
}

func newHeldNames(table store.Table) *heldNames {
	return &heldNames{table: table, unsaved: map[string][]byte{}}
}

// get returns nothing for a row that cannot be read, which the other holders then fill again. It needs mu.
func (h *heldNames) get(key string) []*wire.Record {
	raw, waiting := h.unsaved[key]
	if !waiting {
		raw, _ = h.table.Get([]byte(key))
	}
	return decodeHeld(raw)
}

func decodeHeld(raw []byte) []*wire.Record {
	var row wire.Holding
	if proto.Unmarshal(raw, &row) != nil {
		return nil
	}
	return row.GetNames()
}

// merge keeps the genuine records that are later than those at hand, and returns all.
func (h *heldNames) merge(root cid.Cid, publisher peer.ID, heard []*wire.Record, genuine func(*wire.Record) bool) (kept []*wire.Record, changed bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	key := root.KeyString() + string(publisher)
	latest := map[string]*wire.Record{}
	for _, r := range h.get(key) {
		latest[r.GetName()] = r
	}
	for _, r := range heard {
		if r.GetSequence() > latest[r.GetName()].GetSequence() && genuine(r) {
			latest[r.GetName()], changed = r, true
		}
	}
	kept = withinLimits(slices.Collect(maps.Values(latest)))
	if !changed {
		return kept, false
	}
	if len(h.unsaved) >= maxUnsavedHeld && h.write() != nil {
		clear(h.unsaved) // the disk takes none, and memory must not fill instead
	}
	h.unsaved[key], _ = proto.Marshal(&wire.Holding{Names: kept}) // they were decoded, so they encode
	return kept, true
}

func (h *heldNames) save() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.write()
}

// write needs mu.
func (h *heldNames) write() error {
	var rows []store.Row
	for key, value := range h.unsaved {
		rows = append(rows, store.Row{Key: []byte(key), Value: value})
	}
	err := h.table.Write(rows...)
	if err == nil {
		clear(h.unsaved)
	}
	return err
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

// MergeNames implements [content.NameKeeper]. For this peer's own manifests, the
// ledger is where the records are kept.
func (s *Service) MergeNames(root cid.Cid, publisher peer.ID, heard []*wire.Record) []*wire.Record {
	genuine := func(r *wire.Record) bool { return peer.ID(r.GetPublisher()) == publisher && s.Verify(r) }
	if publisher != s.content.Host.ID() {
		kept, changed := s.held.merge(root, publisher, heard, genuine)
		if changed {
			signal(s.chores)
		}
		return kept
	}
	own, err := s.ledger.forHolders(root)
	news := map[string]*wire.Record{}
	for _, r := range restorable(heard, root, false) {
		known := slices.ContainsFunc(own, func(mine *wire.Record) bool { return sameRecord(mine, r) })
		if !known && genuine(r) {
			news[r.GetName()] = r
		}
	}
	if err = errors.Join(err, s.learn(slices.Collect(maps.Values(news)), fromHolder)); err != nil {
		s.content.Log.Warn("could not compare a file's names with a holder's", "cid", root, "error", err)
	}
	return withinLimits(own)
}

// forHolders returns the records of the names that content has or had, and of the
// first names below those if it is a folder.
func (l *ledger) forHolders(root cid.Cid) ([]*wire.Record, error) {
	records, err := l.everPutFor(root)
	for _, top := range slices.Clone(records) {
		if err != nil || !top.GetFolder() || !namesContent(top, root) {
			continue
		}
		err = l.scan(publicationRow+top.GetName()+"/", "", func(_ string, value []byte) bool {
			p := new(wire.Publication)
			if proto.Unmarshal(value, p) == nil { // whoever needs a damaged record reports it
				records = append(records, p.GetRecord())
			}
			return len(records) < wire.MaxHoldingNames
		})
	}
	return records, err
}

// restorable returns those of the records held with some content that may go on
// the rings again. A record that gave a name to other content only tells the holders
// that theirs has lost it: they do not hear what becomes of the name after that.
func restorable(held []*wire.Record, root cid.Cid, withdrawn bool) (records []*wire.Record) {
	tops := map[string]bool{}
	for _, r := range held {
		tops[r.GetName()] = namesContent(r, root)
	}
	for _, r := range held {
		isEntry := inFolder(r) && cidOf(r.GetRoot()) == root && tops[topOf(r)]
		if !live(r) || !withdrawn && (namesContent(r, root) || isEntry) {
			records = append(records, r)
		}
	}
	return records
}

// restoreHeld puts the records that this peer holds for others on the rings again,
// and drops those of files in which it has no part any more.
func (s *Service) restoreHeld(ctx context.Context, scope int32) (failure error) {
	if err := s.held.save(); err != nil {
		s.content.Log.Debug("could not save the names of held files", "error", err)
	}
	for from := []byte(nil); ; {
		var rows []store.Row
		err := s.held.table.Scan(from, func(r store.Row) bool {
			rows = append(rows, store.Row{Key: slices.Clone(r.Key), Value: slices.Clone(r.Value)})
			return len(rows) < maxUnsavedHeld
		})
		if err != nil || len(rows) == 0 {
			return cmp.Or(err, failure)
		}
		from = append(slices.Clone(rows[len(rows)-1].Key), 0)
		batch, unasked := s.toRestore(rows, scope)
		if unasked {
			failure = cmp.Or(failure, errHoldersUnasked)
		}
		if err := s.deliver(ctx, batch); err != nil {
			return err
		}
	}
}

// toRestore leaves out the files whose other holders have yet to be heard, and
// reports whether there are any: those may know that a name was removed.
func (s *Service) toRestore(rows []store.Row, scope int32) (batch []*wire.Publication, unasked bool) {
	var stale []store.Row
	for _, row := range rows {
		n, root, _ := cid.CidFromBytes(row.Key) // a damaged key has no manifest
		standing := s.content.Copies.Standing(root, peer.ID(row.Key[n:]))
		switch {
		case !standing.Known:
			stale = append(stale, store.Row{Key: row.Key})
		case standing.Unasked:
			unasked = true
		case scope == restoreAll || !standing.PublisherAnswers:
			for _, r := range restorable(decodeHeld(row.Value), root, standing.Wanted == 0) {
				if s.Verify(r) { // one that the disk has damaged would have the whole batch refused
					batch = append(batch, &wire.Publication{Record: r})
				}
			}
		}
	}
	_ = s.held.table.Write(stale...) // if it fails, the next pass drops them
	return batch, unasked
}
