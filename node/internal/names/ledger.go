package names

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
	"peerd/store"
)

// A key in the ledger's table is one of these, and then a name.
const (
	publicationRow = "n" // holds a wire.Publication
	unlistedRow    = "u" // the rings have yet to confirm it; holds its origin
	folderRow      = "f" // the names below it have yet to be brought into line
	contentRow     = "c" // with a CID before the name, which is or was put for that content
	intentRow      = "i" // with a CID before the name; holds the wire.Publication of a put that is being pinned
)

// A key is one of these, and then a CID.
const (
	unnamedRow = "a" // holds the copies that the latest put without a name asked for
	dueRow     = "d" // the manifest has yet to be brought into line; holds a chore
)

// These are whole keys.
const (
	sequenceRow = "s" // holds the highest sequence number of any record
	companyRow  = "m" // the peer has been on a ring with others
)

// maxDeferred bounds the rows that wait for another write. They must leave room
// for it in one transaction.
const maxDeferred = 32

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

	// lastRead spares the disk while a put exchanges its content's records with one
	// holder after another. It is good until edits changes.
	lastRead atomic.Pointer[contentRecords]
	edits    atomic.Uint64

	// mu is held from reading a row to writing it, and guards the next three.
	mu sync.Mutex
	// hadCompany is set once the peer has been on a ring with others.
	hadCompany bool
	// last is the highest sequence number. Every record is signed above it, so the
	// numbers order this peer's changes across names, whatever the clock does.
	last uint64
	// deferred rows only save work after a restart, so they go with the next write
	// and cost no sync of their own.
	deferred []store.Row

	// marks guards the rest. unlisted and folders are copies of the rows of those kinds.
	marks    sync.Mutex
	unlisted map[string]origin
	folders  map[string]bool
	// provisional holds the changes that only a ring of this one peer has confirmed.
	provisional map[string]origin
}

// contentRecords is a result of [ledger.everPutFor].
type contentRecords struct {
	root    cid.Cid
	edits   uint64
	records []*wire.Record
}

func openLedger(table store.Table, sign func(*wire.Record) error) (*ledger, error) {
	l := &ledger{table: table, sign: sign, unlisted: map[string]origin{}, folders: map[string]bool{}, provisional: map[string]origin{}}
	err := errors.Join(
		l.scan(publicationRow, "", func(string, []byte) bool {
			l.inherited = true
			return false
		}),
		l.scan(companyRow, "", func(string, []byte) bool {
			l.hadCompany = true
			return false
		}),
		l.scan(unlistedRow, "", func(name string, value []byte) bool {
			l.unlisted[name] = origin(firstByte(value))
			return true
		}),
		l.scan(folderRow, "", func(name string, _ []byte) bool {
			l.folders[name] = true
			return true
		}),
	)
	if err != nil {
		return nil, err
	}
	raw, err := table.Get([]byte(sequenceRow))
	if errors.Is(err, store.ErrNotFound) {
		return l, l.upgradeFromRelease1()
	}
	l.last, _ = binary.Uvarint(raw) // if it is damaged, the rings teach the number again
	return l, err
}

func firstByte(value []byte) byte {
	if len(value) == 0 {
		return 0
	}
	return value[0]
}

// write stores the deferred rows, and then some more. It needs mu.
func (l *ledger) write(rows ...store.Row) error {
	err := l.table.Write(slices.Concat(l.deferred, rows)...)
	if err == nil {
		l.deferred = nil
	}
	return err
}

// writeLater defers some rows, unless too many wait. It needs mu.
func (l *ledger) writeLater(rows ...store.Row) error {
	if len(l.deferred)+len(rows) > maxDeferred {
		return l.write(rows...)
	}
	l.deferred = append(l.deferred, rows...)
	return nil
}

// save is write for callers without mu.
func (l *ledger) save(rows ...store.Row) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.write(rows...)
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

// everPutFor returns the latest records of the names under which content is or was put.
func (l *ledger) everPutFor(root cid.Cid) (records []*wire.Record, err error) {
	edits := l.edits.Load() // before reading, so that an edit meanwhile outdates the result
	if last := l.lastRead.Load(); last != nil && last.root == root && last.edits == edits {
		return slices.Clone(last.records), nil
	}
	var marked []string
	err = l.scan(contentRow+root.KeyString(), "", func(name string, _ []byte) bool {
		marked = append(marked, name)
		return true
	})
	for _, name := range marked {
		p, getErr := l.get(name)
		err = cmp.Or(err, getErr)
		if p.GetRecord() != nil {
			records = append(records, p.GetRecord())
		}
	}
	if err == nil {
		l.lastRead.Store(&contentRecords{root, edits, slices.Clone(records)})
	}
	return records, err
}

// namesContent reports whether a record is that of a live name that was put for some content.
func namesContent(r *wire.Record, root cid.Cid) bool { return wasPut(r) && CID(r) == root }

// wasPut reports whether a record is live, and no entry of a folder.
func wasPut(r *wire.Record) bool { return live(r) && !inFolder(r) }

// decide returns a name's next publication, unsigned, or nil to leave it. old is
// nil for a new name. It may read the ledger.
type decide func(i int, old *wire.Publication) (*wire.Publication, error)

// update changes some distinct names, and returns their new publications. If any
// changes, the rows in with are written first; with one name, all is one transaction.
func (l *ledger) update(names []string, decide decide, with ...store.Row) (changed []*wire.Publication, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	e := edit{ledger: l, rows: with}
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
		if err := e.supersede(old, next); err != nil {
			return nil, err
		}
		changed = append(changed, next)
	}
	if len(changed) == 0 {
		return nil, nil
	}
	return changed, e.commit()
}

// edit collects one write to the ledger. It needs mu.
type edit struct {
	*ledger
	rows []store.Row
	// The marks to set in memory once the rows are on disk.
	toList      map[string]origin
	toCatalogue []string
}

func (e *edit) add(key string, value []byte) {
	e.rows = append(e.rows, store.Row{Key: []byte(key), Value: value})
}

func (e *edit) markUnlisted(name string, now, afterRestart origin) {
	if e.toList == nil {
		e.toList = map[string]origin{}
	}
	e.toList[name] = now
	e.add(unlistedRow+name, []byte{byte(afterRestart)})
}

// supersede signs next as the successor of old.
func (e *edit) supersede(old, next *wire.Publication) error {
	before, r := old.GetRecord(), next.GetRecord()
	afterRestart := earlierChange
	if clock() < max(e.last, earliestClock) {
		afterRestart = latestChange
	}
	// With the clock, a peer that was restored is usually right the first time. The
	// gap of two is for the keyword index.
	e.last = max(max(e.last, before.GetSequence())+2, clock())
	r.Sequence = e.last
	next.Replaced = old.GetReplaced()
	if live(before) {
		next.Replaced = append(next.Replaced, before)
	}
	if err := e.sign(r); err != nil {
		return err
	}
	e.markUnlisted(r.GetName(), latestChange, afterRestart)
	if old.GetIndexed() || next.GetIndexed() {
		e.add(folderRow+r.GetName(), mark)
		e.toCatalogue = append(e.toCatalogue, r.GetName())
	}
	return e.store(next)
}

func (e *edit) store(p *wire.Publication) error {
	r := p.GetRecord()
	if !inFolder(r) {
		e.add(contentRow+string(r.GetCid())+r.GetName(), mark)
	}
	raw, err := proto.Marshal(p)
	e.add(publicationRow+r.GetName(), raw)
	return err
}

func (e *edit) commit() error {
	if len(e.rows) == 0 {
		return nil
	}
	err := e.write(slices.Insert(e.rows, 0, e.lastRow())...)
	e.edits.Add(1) // a write that fails may have stored some rows
	if err != nil {
		return err
	}
	e.marks.Lock()
	defer e.marks.Unlock()
	for name, from := range e.toList {
		e.unlisted[name] = from
		delete(e.provisional, name)
	}
	for _, name := range e.toCatalogue {
		e.folders[name] = true
	}
	return nil
}

func (l *ledger) lastRow() store.Row {
	return store.Row{Key: []byte(sequenceRow), Value: binary.AppendUvarint(nil, l.last)}
}

// clock returns the wall clock as a sequence number.
func clock() uint64 { return uint64(max(time.Now().UnixMicro(), 0)) }

// tombstone returns what takes the place of a record that is removed.
func tombstone(r *wire.Record) *wire.Publication {
	r = proto.CloneOf(r)
	r.Removed = true
	return &wire.Publication{Record: r}
}

// unlistedNames returns, in order, the names that the rings have yet to confirm.
func (l *ledger) unlistedNames() []string {
	l.marks.Lock()
	defer l.marks.Unlock()
	return slices.Sorted(maps.Keys(l.unlisted))
}

// stillUnlisted returns the publications of those names that the rings have yet to confirm.
func (l *ledger) stillUnlisted(names []string) (batch []*wire.Publication, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, name := range names {
		if !l.isUnlisted(name) {
			continue
		}
		switch p, err := l.get(name); {
		case err != nil:
			return nil, err
		case p != nil:
			batch = append(batch, p)
		default: // a crash came between the mark and the record
			l.unmark(name)
		}
	}
	return batch, nil
}

func (l *ledger) isUnlisted(name string) bool {
	l.marks.Lock()
	defer l.marks.Unlock()
	_, unlisted := l.unlisted[name]
	return unlisted
}

func (l *ledger) unmark(name string) {
	l.marks.Lock()
	defer l.marks.Unlock()
	delete(l.unlisted, name)
	delete(l.provisional, name)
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
	if err := l.write(store.Row{Key: []byte(folderRow + name)}); err != nil {
		return err
	}
	l.marks.Lock()
	defer l.marks.Unlock()
	delete(l.folders, name)
	return nil
}

func (l *ledger) backlog() (unlisted, folders int) {
	l.marks.Lock()
	defer l.marks.Unlock()
	return len(l.unlisted), len(l.folders)
}
