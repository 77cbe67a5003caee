package names

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
	"peerd/store"
)

// A key in the ledger's table is one of these, and then a name.
const (
	publicationRow = "n" // holds a wire.Publication
	unlistedRow    = "u" // the rings have yet to confirm it
	folderRow      = "f" // the names below it have yet to be brought into line
	contentRow     = "c" // with a CID before the name, which was put for that content
)

// batchNames is how many names are written or delivered at once.
const batchNames = 1024

var mark = []byte{1}

// ledger holds this peer's latest record for every name that it has published,
// tombstones included, and what remains to be done about them. A mark is written
// before the record that it is about, so a crash leaves at most needless work.
type ledger struct {
	table store.Table
	sign  func(*wire.Record) error
	// inherited is set if it had names when it was opened.
	inherited bool

	// mu is held from reading a row to writing it.
	mu sync.Mutex
	// marks guards copies of the rows of two kinds.
	marks             sync.Mutex
	unlisted, folders map[string]bool
}

func openLedger(table store.Table, sign func(*wire.Record) error) (*ledger, error) {
	l := &ledger{table: table, sign: sign, unlisted: map[string]bool{}, folders: map[string]bool{}}
	load := func(kind string, into map[string]bool) error {
		return l.scan(kind, "", func(name string, _ []byte) bool {
			into[name] = true
			return true
		})
	}
	err := l.scan(publicationRow, "", func(string, []byte) bool {
		l.inherited = true
		return false
	})
	return l, errors.Join(err, load(unlistedRow, l.unlisted), load(folderRow, l.folders))
}

// scan visits the rows whose keys are prefix and then from or more.
func (l *ledger) scan(prefix, from string, visit func(rest string, value []byte) bool) error {
	return l.table.Scan([]byte(prefix+from), func(r store.Row) bool {
		rest, found := strings.CutPrefix(string(r.Key), prefix)
		return found && visit(rest, r.Value)
	})
}

// get returns nil for a name that was never published.
func (l *ledger) get(name string) (*wire.Publication, error) {
	raw, err := l.table.Get([]byte(publicationRow + name))
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	p := new(wire.Publication)
	return p, cmp.Or(err, proto.Unmarshal(raw, p))
}

// each shows visit the publications whose names begin with prefix, a batch at a time.
func (l *ledger) each(prefix string, visit func([]*wire.Publication) error) error {
	for from := ""; ; {
		var batch []*wire.Publication
		var damage error
		err := l.scan(publicationRow+prefix, from, func(rest string, value []byte) bool {
			p := new(wire.Publication)
			damage, batch, from = proto.Unmarshal(value, p), append(batch, p), rest+"\x00"
			return damage == nil && len(batch) < batchNames
		})
		if err = cmp.Or(err, damage); err != nil || len(batch) == 0 {
			return err
		}
		if err := visit(batch); err != nil {
			return err
		}
	}
}

// namesOf returns the names under which content was put.
func (l *ledger) namesOf(root cid.Cid) (names []string, err error) {
	var marked []string
	err = l.scan(contentRow+root.KeyString(), "", func(name string, _ []byte) bool {
		marked = append(marked, name)
		return true
	})
	for _, name := range marked {
		p, getErr := l.get(name)
		if err = cmp.Or(err, getErr); wasPut(p.GetRecord()) && CID(p.GetRecord()) == root {
			names = append(names, name)
		}
	}
	return names, err
}

// wasPut reports whether a record is live, and no entry of a folder.
func wasPut(r *wire.Record) bool { return live(r) && !inFolder(r) }

// decide returns a name's next publication, unsigned, or nil to leave it. old is
// nil for a new name. It may read the ledger.
type decide func(i int, old *wire.Publication) (*wire.Publication, error)

// update changes some distinct names, and returns their new publications.
func (l *ledger) update(names []string, decide decide) (changed []*wire.Publication, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var rows []store.Row
	var folders []string
	for i, name := range names {
		old, err := l.get(name)
		if err != nil {
			return nil, err
		}
		next, err := decide(i, old)
		if err != nil {
			return nil, err
		} else if next == nil {
			continue
		}
		if rows, err = l.appendRows(rows, old, next); err != nil {
			return nil, err
		}
		if changed = append(changed, next); old.GetIndexed() || next.GetIndexed() {
			folders = append(folders, name)
		}
	}
	if err := l.table.Write(rows...); err != nil {
		return nil, err
	}
	l.marks.Lock()
	defer l.marks.Unlock()
	for _, p := range changed {
		l.unlisted[p.GetRecord().GetName()] = true
	}
	for _, name := range folders {
		l.folders[name] = true
	}
	return changed, nil
}

// appendRows signs next as the successor of old.
func (l *ledger) appendRows(rows []store.Row, old, next *wire.Publication) ([]store.Row, error) {
	before, r := old.GetRecord(), next.GetRecord()
	// The clock keeps the order even if this peer was restored from an old backup.
	r.Sequence = max(before.GetSequence()+2, uint64(max(time.Now().UnixMicro(), 0)))
	if next.Replaced = old.GetReplaced(); live(before) {
		next.Replaced = append(next.Replaced, before)
	}
	if err := l.sign(r); err != nil {
		return nil, err
	}
	raw, err := proto.Marshal(next)
	add := func(prefix string, value []byte) {
		rows = append(rows, store.Row{Key: []byte(prefix + r.GetName()), Value: value})
	}
	add(unlistedRow, mark)
	if old.GetIndexed() || next.GetIndexed() {
		add(folderRow, mark)
	}
	if wasPut(r) {
		add(contentRow+string(r.GetCid()), mark)
	}
	add(publicationRow, raw)
	if wasPut(before) && (!wasPut(r) || !bytes.Equal(before.GetCid(), r.GetCid())) {
		add(contentRow+string(before.GetCid()), nil)
	}
	return rows, err
}

// tombstone returns what takes the place of a record that is removed.
func tombstone(r *wire.Record) *wire.Publication {
	r = proto.CloneOf(r)
	r.Removed = true
	return &wire.Publication{Record: r}
}

// nextUnlisted returns a batch of the publications that the rings have yet to confirm.
func (l *ledger) nextUnlisted() (batch []*wire.Publication, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.marks.Lock()
	names := slices.Sorted(maps.Keys(l.unlisted))
	l.marks.Unlock()
	for _, name := range names[:min(len(names), batchNames)] {
		switch p, err := l.get(name); {
		case err != nil:
			return nil, err
		case p != nil:
			batch = append(batch, p)
		default: // a crash came between the mark and the record
			l.forget(l.unlisted, name)
		}
	}
	return batch, nil
}

func (l *ledger) forget(marks map[string]bool, names ...string) {
	l.marks.Lock()
	defer l.marks.Unlock()
	for _, name := range names {
		delete(marks, name)
	}
}

// listed notes that the rings have some publications. Any that has changed since stays unlisted.
func (l *ledger) listed(batch []*wire.Publication) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	var rows []store.Row
	var names []string
	for _, sent := range batch {
		name := sent.GetRecord().GetName()
		p, err := l.get(name)
		if err != nil {
			return err
		} else if p.GetRecord().GetSequence() != sent.GetRecord().GetSequence() {
			continue
		}
		if len(p.GetReplaced()) > 0 {
			p.Replaced = nil
			raw, err := proto.Marshal(p)
			if err != nil {
				return err
			}
			rows = append(rows, store.Row{Key: []byte(publicationRow + name), Value: raw})
		}
		rows, names = append(rows, store.Row{Key: []byte(unlistedRow + name)}), append(names, name)
	}
	err := l.table.Write(rows...)
	if err == nil {
		l.forget(l.unlisted, names...)
	}
	return err
}

// dueFolders returns the names below which there is work to do.
func (l *ledger) dueFolders() []string {
	l.marks.Lock()
	defer l.marks.Unlock()
	return slices.Sorted(maps.Keys(l.folders))
}

// catalogued notes that the names below one are in line with its record of that sequence number.
func (l *ledger) catalogued(name string, sequence uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	p, err := l.get(name)
	if err != nil || p.GetRecord().GetSequence() != sequence {
		return err
	}
	if err = l.table.Write(store.Row{Key: []byte(folderRow + name)}); err == nil {
		l.forget(l.folders, name)
	}
	return err
}

func (l *ledger) backlog() (unlisted, folders int) {
	l.marks.Lock()
	defer l.marks.Unlock()
	return len(l.unlisted), len(l.folders)
}
