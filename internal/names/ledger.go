package names

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/inventory"
	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/catalog"
	"peerd/protocol/wire"
)

// A key in the ledger's table is one of these, and then a name. The keys that begin
// with "a", "d", "i" and "l" are the use cases', which write them together with these,
// and versions.go and account.go have some more.
const (
	publicationRow = "n" // holds a wire.Publication
	unlistedRow    = "u" // the rings have yet to confirm it; holds its origin
	folderRow      = "f" // the names below it have yet to be brought into line
	reviewRow      = "r" // with a CID in place of the name: that content is yet to be reviewed
	contentRow     = "c" // with a CID before the name, which is or was put for that content
)

// These are whole keys.
const (
	sequenceRow = "s" // holds the highest sequence number of any record
	hadPeersRow = "m" // the peer has been on a ring with others
)

// maxDeferred bounds the rows that wait for another write. They must leave room
// for it in one transaction.
const maxDeferred = 32

// batchNames is how many names are written or delivered at once.
const batchNames = 1024

// mark is the value of a row that says all by being there.
var mark = []byte{1}

// Ledger holds this peer's latest record for every name that it has published, and
// what remains to be done about them. A tombstone stays until an inventory makes it
// void. A mark is written before the record that it is about, so a crash leaves at
// most needless work.
type Ledger struct {
	table      table
	signatures *Signatures
	env        protocol.Env
	owner      ledgerOwner
	// inherited is set if it had names when it was opened, and upgraded if release 1 wrote those.
	inherited, upgraded bool

	// informed is set once this run has compared it with a ring that has other peers.
	informed bool

	// lastRead spares the disk while a put exchanges its content's records with one
	// holder after another. It is good until edits changes.
	lastRead contentRecords
	edits    uint64

	// writing is held from reading a row to writing it. Only its holder changes the
	// rest, and only inside the loop. So the holder's disk work may read them too.
	writing task.Mutex
	// hadPeers is set once the peer has been on a ring with others.
	hadPeers bool
	// last is the highest sequence number. Every record is signed above it, so the
	// numbers order this peer's changes across names, whatever the clock does.
	last uint64
	// deferred rows only save work after a restart, so they go with the next write
	// and cost no sync of their own.
	deferred []Row
	// unlisted and folders are copies of the rows of those kinds.
	unlisted map[string]origin
	folders  map[string]bool
	// provisional holds the changes that only a ring of this one peer has confirmed.
	provisional map[string]origin
	recent      recentNames
	// hidden has, by name, the number of a record that was forgotten since the ring has a later
	// tombstone. Its holders still have it, and would otherwise teach it to this peer over and over.
	hidden map[string]uint64

	account

	folderDone task.Cond // is told when a name leaves folders
}

// ledgerOwner is the [Service].
type ledgerOwner interface {
	// saveSoon is told when rows have been deferred, and ledgerChanged when records have been written.
	saveSoon()
	ledgerChanged()
	ownInventory() *inventory.Inventory
}

// contentRecords is a result of [Ledger.EverPutFor].
type contentRecords struct {
	root    cid.Cid
	edits   uint64
	records []*wire.Record
}

func openLedger(rows catalog.Table, signatures *Signatures, env protocol.Env, owner ledgerOwner) (*Ledger, error) {
	l := &Ledger{
		table: table{rows}, signatures: signatures, env: env, owner: owner,
		unlisted: map[string]origin{}, folders: map[string]bool{}, provisional: map[string]origin{}, hidden: map[string]uint64{},
	}
	err := errors.Join(
		l.openAccount(env.Clock),
		l.Scan(publicationRow, func(string, []byte) bool {
			l.inherited = true
			return false
		}),
		l.Scan(hadPeersRow, func(string, []byte) bool {
			l.hadPeers = true
			return false
		}),
		l.Scan(unlistedRow, func(name string, value []byte) bool {
			l.unlisted[name] = originIn(value)
			return true
		}),
		l.Scan(folderRow, func(name string, _ []byte) bool {
			l.folders[name] = true
			return true
		}),
	)
	if err != nil {
		return nil, err
	}
	raw, err := l.Value(sequenceRow)
	if err != nil {
		return nil, err
	}
	if raw == nil {
		return l, l.upgradeFromRelease1()
	}
	l.last, _ = binary.Uvarint(raw) // if it is damaged, the rings teach the number again
	return l, nil
}

// Value returns a row's value, or nil.
func (l *Ledger) Value(key string) ([]byte, error) { return l.table.rows.Get(key) }

// Scan visits the rows whose keys begin with prefix. If there may be many, call it in disk work.
func (l *Ledger) Scan(prefix string, visit func(rest string, value []byte) bool) error {
	return l.table.scan(prefix, "", visit)
}

// Save writes the rows that were deferred, and then some more.
func (l *Ledger) Save(t *task.Task, rows ...Row) error {
	l.writing.Lock(t)
	defer l.writing.Unlock()
	return l.write(t, rows...)
}

// SaveLater is [Ledger.Save] for rows whose loss in a crash would only cause needless work.
func (l *Ledger) SaveLater(t *task.Task, rows ...Row) error {
	l.writing.Lock(t)
	defer l.writing.Unlock()
	return l.writeLater(t, rows...)
}

// write needs the lock.
func (l *Ledger) write(t *task.Task, rows ...Row) error {
	accountRows, accountSaved := l.unsavedRows()
	rows = slices.Concat(accountRows, l.deferred, rows)
	if len(rows) == 0 {
		return nil
	}
	if err := t.OnDisk(func() error { return l.table.write(rows) }); err != nil {
		return err
	}
	l.deferred = nil
	accountSaved()
	return nil
}

// writeLater defers some rows, unless too many wait. It needs the lock.
func (l *Ledger) writeLater(t *task.Task, rows ...Row) error {
	if len(l.deferred)+len(rows) > maxDeferred {
		return l.write(t, rows...)
	}
	l.deferred = append(l.deferred, rows...)
	l.owner.saveSoon()
	return nil
}

// get returns nil for a name that was never published.
func (l *Ledger) get(name string) (*wire.Publication, error) {
	raw, err := l.Value(publicationRow + name)
	if raw == nil || err != nil {
		return nil, err
	}
	p := new(wire.Publication)
	return p, proto.Unmarshal(raw, p)
}

// getAll returns the publications of those names that have one.
func (l *Ledger) getAll(t *task.Task, names []string) (batch []*wire.Publication, err error) {
	err = inBulk(t, len(names), func() error {
		for _, name := range names {
			p, err := l.get(name)
			if err != nil {
				return err
			}
			if p != nil {
				batch = append(batch, p)
			}
		}
		return nil
	})
	return batch, err
}

// readBatch returns the first publications whose names are prefix and then from or
// more, and where the next batch begins. It is for disk work.
func (l *Ledger) readBatch(prefix, from string) (batch []*wire.Publication, next string, err error) {
	var damage error
	err = l.table.scan(publicationRow+prefix, from, func(rest string, value []byte) bool {
		p := new(wire.Publication)
		damage = proto.Unmarshal(value, p)
		batch, next = append(batch, p), rest+"\x00"
		return damage == nil && len(batch) < batchNames
	})
	return batch, next, cmp.Or(err, damage)
}

// each shows visit the publications whose names begin with prefix, a batch at a time.
func (l *Ledger) each(t *task.Task, prefix string, visit func([]*wire.Publication) error) error {
	from := ""
	for {
		var batch []*wire.Publication
		err := t.OnDisk(func() (err error) {
			batch, from, err = l.readBatch(prefix, from)
			return err
		})
		if err != nil || len(batch) == 0 {
			return err
		}
		if err := visit(batch); err != nil {
			return err
		}
	}
}

// EverPutFor returns the latest records of the names under which content is or was put.
func (l *Ledger) EverPutFor(t *task.Task, root cid.Cid) ([]*wire.Record, error) {
	edits := l.edits // before reading, so that an edit meanwhile outdates the result
	if l.lastRead.root == root && l.lastRead.edits == edits {
		return slices.Clone(l.lastRead.records), nil
	}
	marked, err := l.markedFor(root, fewRecords+1)
	if err == nil && len(marked) > fewRecords {
		err = t.OnDisk(func() (err error) {
			marked, err = l.markedFor(root, math.MaxInt)
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	batch, err := l.getAll(t, marked)
	if err != nil {
		return nil, err
	}
	var records []*wire.Record
	for _, p := range batch {
		if p.GetRecord() != nil {
			records = append(records, p.GetRecord())
		}
	}
	l.lastRead = contentRecords{root, edits, slices.Clone(records)}
	return records, nil
}

// markedFor returns the first names that have a row for some content.
func (l *Ledger) markedFor(root cid.Cid, limit int) (names []string, err error) {
	err = l.Scan(contentRow+root.KeyString(), func(name string, _ []byte) bool {
		names = append(names, name)
		return len(names) < limit
	})
	return names, err
}

// clock returns the wall clock as a sequence number.
func (l *Ledger) clock() uint64 { return uint64(max(l.env.Wall().UnixMicro(), 0)) }

// unlistedNames returns, in order, the names that the rings have yet to confirm.
func (l *Ledger) unlistedNames() []string { return slices.Sorted(maps.Keys(l.unlisted)) }

// stillUnlisted returns the publications of those names that the rings have yet to confirm.
func (l *Ledger) stillUnlisted(t *task.Task, names []string) ([]*wire.Publication, error) {
	l.writing.Lock(t)
	defer l.writing.Unlock()
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !l.isUnlisted(name) })
	batch, err := l.getAll(t, names)
	if err != nil {
		return nil, err
	}
	recorded := map[string]bool{}
	for _, p := range batch {
		recorded[p.GetRecord().GetName()] = true
	}
	for _, name := range names {
		if !recorded[name] { // a crash came between the mark and the record
			l.unmark(name)
		}
	}
	return batch, nil
}

func (l *Ledger) isUnlisted(name string) bool {
	_, unlisted := l.unlisted[name]
	return unlisted
}

// unmark needs the lock.
func (l *Ledger) unmark(name string) {
	delete(l.unlisted, name)
	delete(l.provisional, name)
}

// dueFolders returns, in order, the names below which there is work to do.
func (l *Ledger) dueFolders() []string { return slices.Sorted(maps.Keys(l.folders)) }

// catalogued notes that the names below one are in line with its record of that sequence number.
func (l *Ledger) catalogued(t *task.Task, name string, sequence uint64) error {
	l.writing.Lock(t)
	defer l.writing.Unlock()
	p, err := l.get(name)
	if err != nil || p.GetRecord().GetSequence() != sequence {
		return err
	}
	if err := l.write(t, Row{Key: folderRow + name}); err != nil {
		return err
	}
	delete(l.folders, name)
	l.folderDone.Broadcast()
	return nil
}
