package catalog

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"
	"sort"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/protobuf/proto"

	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	// pageBytes bounds the entries of one message, leaving room for one more.
	pageBytes = wire.MaxMessageBytes / 2
	// A section is halved when it has more than sectionRows rows.
	sectionRows  = 128
	maxSummaries = 32
)

var (
	errFull    = errors.New("the catalog has as many entries as it takes")
	errFrozen  = errors.New("the catalog takes no new entries while its disk has a fault")
	errDamaged = errors.New("an entry in the table is damaged")
)

// head stands in front of each entry in the table, so that counting and
// comparing decode nothing.
type head struct {
	sequence uint64
	hash     uint64
	live     bool
}

const headBytes = 17

func headOf(key string, r *wire.Record) head {
	hash := xxhash.Sum64(binary.BigEndian.AppendUint64(append([]byte(key), r.GetSignature()...), r.GetSequence()))
	return head{r.GetSequence(), hash, !r.GetRemoved()}
}

func readHead(value []byte) head {
	if len(value) < headBytes {
		return head{}
	}
	return head{binary.BigEndian.Uint64(value), binary.BigEndian.Uint64(value[8:]), value[16] == 1}
}

// beats is a total order, so that all peers end up with the same entry.
func (h head) beats(other head) bool {
	return cmp.Or(cmp.Compare(h.sequence, other.sequence), cmp.Compare(h.hash, other.hash)) > 0
}

func encode(h head, e *wire.Entry) ([]byte, error) {
	value := make([]byte, headBytes, headBytes+proto.Size(e))
	binary.BigEndian.PutUint64(value, h.sequence)
	binary.BigEndian.PutUint64(value[8:], h.hash)
	if h.live {
		value[16] = 1
	}
	return proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(value, e)
}

func decode(value []byte) (*wire.Entry, error) {
	e := new(wire.Entry)
	return e, proto.Unmarshal(value[min(headBytes, len(value)):], e)
}

// summary describes the rows of a span. Equal digests mean equal entries.
type summary struct {
	rows, live int
	digest     uint64 // the exclusive or of the rows' hashes, so a row can be taken out again
}

func (s *summary) add(h head, sign int) {
	s.rows += sign
	s.digest ^= h.hash
	if h.live {
		s.live += sign
	}
}

// section summarises the keys from its own up to the next section's.
type section struct {
	from string
	summary
}

// recordStore is a table of entries, with a summary in memory for each hundred or so.
// Counting a span, or finding a rank in it, reads only the sections at its ends.
type recordStore struct {
	queue    *writeQueue
	limit    int
	sections []section // the first is from the empty key
	rows     int
	// summaries spares an idle peer the table. A write empties it.
	summaries map[ring.Span]summary
	edits     int // counts changes, so that a caller can tell whether it has made any
	// err is that of the first read that failed. Counts and digests may be wrong
	// afterwards, so nothing is vouched for until [recordStore.reload].
	err error
	// frozen refuses live entries under new keys. Removals still pass, since they
	// are how a full disk is freed.
	frozen bool
	// reloading refuses all changes, which the count that is under way might miss.
	reloading bool
	// void, if set, tells the entries that take no new row.
	void func(*wire.Entry) bool
}

// openRecordStore reads the whole table at once, so it is for a peer's start.
func openRecordStore(queue *writeQueue, limit int) (*recordStore, error) {
	sections, err := countSections(queue.table)
	s := &recordStore{queue: queue, limit: limit, summaries: map[ring.Span]summary{}}
	s.setSections(sections)
	return s, err
}

func countSections(table Table) ([]section, error) {
	sections := []section{{}}
	err := table.Scan("", ring.End, func(key string, value []byte) bool {
		if sections[len(sections)-1].rows == sectionRows {
			sections = append(sections, section{from: key})
		}
		sections[len(sections)-1].add(readHead(value), 1)
		return true
	})
	return sections, err
}

func (s *recordStore) setSections(sections []section) {
	s.sections, s.rows, s.err = sections, 0, nil
	for _, in := range sections {
		s.rows += in.rows
	}
	s.edited()
}

func (s *recordStore) edited() {
	s.edits++
	clear(s.summaries)
}

// reload counts the table afresh, away from the loop, after a read has failed. It
// deletes the rows that cannot be decoded, so that good ones can take their place,
// and tells done whether there were any.
func (s *recordStore) reload(done func(dropped bool)) {
	s.reloading = true
	table, hasDamage := s.queue.table, errors.Is(s.err, errDamaged)
	var sections []section
	var dropped bool
	work := func() (err error) {
		if hasDamage {
			dropped, err = dropDamaged(table)
		}
		if err == nil {
			sections, err = countSections(table)
		}
		return err
	}
	finish := func(err error) {
		s.reloading = false
		if err == nil {
			s.setSections(sections)
		}
		done(dropped)
	}
	s.queue.whenDurable(ring.Span{To: ring.End}, func(err error) {
		if err != nil {
			finish(err)
			return
		}
		s.queue.env.OnDisk(work, finish)
	})
}

func dropDamaged(table Table) (dropped bool, err error) {
	var damaged []string
	err = table.Scan("", ring.End, func(key string, value []byte) bool {
		if _, err := decode(value); err != nil {
			damaged = append(damaged, key)
		}
		return true
	})
	if err != nil || len(damaged) == 0 {
		return false, err
	}
	err = table.Write(damaged, make([][]byte, len(damaged)))
	return err == nil, err
}

func (s *recordStore) scan(span ring.Span, visit func(key string, value []byte) bool) {
	if !span.Empty() {
		s.err = cmp.Or(s.err, s.queue.Scan(span.From, span.To, visit))
	}
}

// decode returns nil for a damaged value.
func (s *recordStore) decode(value []byte) *wire.Entry {
	e, err := decode(value)
	if err != nil {
		s.err = cmp.Or(s.err, errDamaged)
		return nil
	}
	return e
}

func (s *recordStore) sectionOf(key string) int {
	return sort.Search(len(s.sections), func(i int) bool { return s.sections[i].from > key }) - 1
}

func (s *recordStore) bounds(i int) ring.Span {
	if i+1 == len(s.sections) {
		return ring.Span{From: s.sections[i].from, To: ring.End}
	}
	return ring.Span{From: s.sections[i].from, To: s.sections[i+1].from}
}

// parts visits the pieces of a span that lie in one section each.
func (s *recordStore) parts(span ring.Span, visit func(part ring.Span, sum summary) bool) {
	for i := s.sectionOf(span.From); i < len(s.sections) && s.sections[i].from < span.To; i++ {
		whole, sum := s.bounds(i), s.sections[i].summary
		part := ring.Span{From: max(whole.From, span.From), To: min(whole.To, span.To)}
		if part != whole {
			sum = summary{}
			s.scan(part, func(_ string, value []byte) bool {
				sum.add(readHead(value), 1)
				return true
			})
		}
		if !visit(part, sum) {
			return
		}
	}
}

func (s *recordStore) summarise(span ring.Span) summary {
	total, known := s.summaries[span]
	if known {
		return total
	}
	s.parts(span, func(_ ring.Span, sum summary) bool {
		total = summary{total.rows + sum.rows, total.live + sum.live, total.digest ^ sum.digest}
		return true
	})
	if len(s.summaries) == maxSummaries {
		clear(s.summaries)
	}
	s.summaries[span] = total
	return total
}

// keyAt returns the key of a span's live entry of the given rank.
func (s *recordStore) keyAt(span ring.Span, rank int) (found string) {
	s.parts(span, func(part ring.Span, sum summary) bool {
		if rank >= sum.live {
			rank -= sum.live
			return true
		}
		s.scan(part, func(key string, value []byte) bool {
			if readHead(value).live {
				rank--
				if rank == -1 {
					found = key
				}
			}
			return rank >= 0
		})
		return false
	})
	return found
}

// firstKey returns the key of a span's first row, or its end if it has none.
func (s *recordStore) firstKey(span ring.Span) string {
	first := span.To
	s.scan(span, func(key string, _ []byte) bool {
		first = key
		return false
	})
	return first
}

// firstPage returns as much of a span as one message can list, and its rows.
func (s *recordStore) firstPage(span ring.Span) (page ring.Span, rows int) {
	page, size := span, 0
	s.scan(span, func(key string, value []byte) bool {
		if rows == wire.MaxEntries || size > pageBytes {
			page.To = key
			return false
		}
		rows++
		size += len(value)
		return true
	})
	return page, rows
}

// entries returns a page of the entries in a span that are wanted.
func (s *recordStore) entries(span ring.Span, wanted func(key string, h head) bool) (list []*wire.Entry) {
	size := 0
	s.scan(span, func(key string, value []byte) bool {
		if wanted == nil || wanted(key, readHead(value)) {
			if e := s.decode(value); e != nil {
				list = append(list, e)
				size += len(value)
			}
		}
		return len(list) < wire.MaxEntries && size <= pageBytes
	})
	return list
}

// takesChanges is false while changes must wait for the disk to catch up.
func (s *recordStore) takesChanges() bool { return !s.reloading && !s.queue.full() }

// store queues the entries that are news and that admit accepts, and returns how
// many admit turned away. If it fails, it has queued none.
func (s *recordStore) store(entries []*wire.Entry, admit func(*wire.Entry) bool) (refused int, err error) {
	var keys []string
	var values, olds [][]byte
	var news []*wire.Entry
	added := 0
	for _, e := range entries {
		key := Key(e)
		old, err := s.queue.Get(key)
		if err != nil {
			s.err = cmp.Or(s.err, err)
			return refused, err
		}
		if i := lastIndex(keys, key); i >= 0 {
			old = values[i]
		}
		h := headOf(key, e.GetRecord())
		if old != nil && !h.beats(readHead(old)) {
			continue
		}
		if old == nil && s.void != nil && s.void(e) {
			continue
		}
		if !s.takesChanges() { // before admit, whose check of the signature would be wasted
			return refused, errBacklog
		}
		value, err := encode(h, e)
		malformed := err != nil || key >= ring.End
		if malformed || !admit(e) {
			refused++
			continue
		}
		isNewName := old == nil && h.live
		if isNewName && s.frozen {
			return refused, errFrozen
		}
		if old == nil {
			added++
		}
		keys = append(keys, key)
		values = append(values, value)
		olds = append(olds, old)
		news = append(news, e)
	}
	if added > 0 && s.rows+added > s.limit {
		return refused, errFull
	}
	if len(keys) > 0 {
		b := s.queue.write(keys, values)
		b.entries = append(b.entries, news...)
		s.recount(keys, olds, values)
	}
	return refused, nil
}

func lastIndex(keys []string, key string) int {
	for i, k := range slices.Backward(keys) {
		if k == key {
			return i
		}
	}
	return -1
}

// discard queues the deletion of the rows of a span, which is at most a page.
func (s *recordStore) discard(span ring.Span) error {
	if !s.takesChanges() {
		return errBacklog
	}
	s.discardIf(span, func([]byte) bool { return true })
	return nil
}

// discardIf is [recordStore.discard] for some of the rows. The store must take changes.
func (s *recordStore) discardIf(span ring.Span, unwanted func(value []byte) bool) {
	var keys []string
	var olds [][]byte
	s.scan(span, func(key string, value []byte) bool {
		if unwanted(value) {
			keys = append(keys, key)
			olds = append(olds, slices.Clone(value[:min(headBytes, len(value))]))
		}
		return true
	})
	if len(keys) > 0 {
		deletions := make([][]byte, len(keys))
		s.queue.write(keys, deletions)
		s.recount(keys, olds, deletions)
	}
}

// rollBack takes writes that the queue has dropped out of the summaries. It asks
// the table what is there instead, since a write that fails may have done a part.
func (s *recordStore) rollBack(dropped []row) {
	var keys []string
	var counted, actual [][]byte
	for _, r := range dropped {
		if r.key == stateKey {
			continue
		}
		value, err := s.queue.Get(r.key)
		s.err = cmp.Or(s.err, err)
		keys = append(keys, r.key)
		counted = append(counted, r.value)
		actual = append(actual, value)
	}
	s.recount(keys, counted, actual)
}

// recount brings the summaries up to date with rows that have changed.
func (s *recordStore) recount(keys []string, olds, values [][]byte) {
	s.edited()
	for i, key := range keys {
		in := &s.sections[s.sectionOf(key)]
		s.rows -= in.rows
		if olds[i] != nil {
			in.add(readHead(olds[i]), -1)
		}
		if values[i] != nil {
			in.add(readHead(values[i]), 1)
		}
		s.rows += in.rows
	}
	for _, key := range keys {
		s.reshape(s.sectionOf(key))
	}
}

// reshape drops a section that is empty, and splits one that is too large.
func (s *recordStore) reshape(i int) {
	if rows := s.sections[i].rows; rows == 0 && i > 0 {
		s.sections = slices.Delete(s.sections, i, i+1)
	} else if rows > sectionRows {
		split := []section{{from: s.sections[i].from}}
		s.scan(s.bounds(i), func(key string, value []byte) bool {
			if split[len(split)-1].rows == sectionRows/2 {
				split = append(split, section{from: key})
			}
			split[len(split)-1].add(readHead(value), 1)
			return true
		})
		s.sections = slices.Replace(s.sections, i, i+1, split...)
	}
}
