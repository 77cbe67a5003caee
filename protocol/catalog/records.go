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

// summary describes the rows of a span. Equal digests mean equal entries.
type summary struct {
	rows, live int
	digest     uint64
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

// shelf is a table of entries, with a summary in memory for each hundred or so.
// Counting a span, or finding a rank in it, reads only the sections at its ends.
type recordStore struct {
	table    Table
	limit    int
	sections []section // the first is from the empty key
	rows     int
	// summaries spares an idle peer the table. A write empties it.
	summaries map[ring.Span]summary
	edits     int // counts changes
	// err is that of the first read that failed. Counts and digests may be wrong
	// afterwards, so the shelf is not trusted until [recordStore.reload].
	err error
	// frozen refuses live entries under new keys. Removals still pass, since they
	// are how a full disk is freed.
	frozen bool
}

func openRecordStore(table Table, limit int) (*recordStore, error) {
	s := &recordStore{table: table, limit: limit, sections: []section{{}}, summaries: map[ring.Span]summary{}}
	s.scan(ring.Span{To: ring.End}, func(key string, value []byte) bool {
		if s.sections[len(s.sections)-1].rows == sectionRows {
			s.sections = append(s.sections, section{from: key})
		}
		s.sections[len(s.sections)-1].add(readHead(value), 1)
		s.rows++
		return true
	})
	return s, s.err
}

// reload counts the table afresh after a read has failed. It deletes the rows
// that cannot be decoded, so that good ones can take their place, and reports
// whether there were any.
func (s *recordStore) reload() (dropped bool) {
	var damaged []string
	if errors.Is(s.err, errDamaged) {
		err := s.table.Scan("", ring.End, func(key string, value []byte) bool {
			if s.decode(value) == nil {
				damaged = append(damaged, key)
			}
			return true
		})
		if err != nil || s.table.Write(damaged, make([][]byte, len(damaged))) != nil {
			return false
		}
	}
	if fresh, err := openRecordStore(s.table, s.limit); err == nil {
		fresh.edits = s.edits + 1
		*s = *fresh
	}
	return len(damaged) > 0
}

func (s *recordStore) scan(span ring.Span, visit func(key string, value []byte) bool) {
	if !span.Empty() {
		s.err = cmp.Or(s.err, s.table.Scan(span.From, span.To, visit))
	}
}

// decode returns nil for a damaged value.
func (s *recordStore) decode(value []byte) *wire.Entry {
	e := new(wire.Entry)
	if err := proto.Unmarshal(value[min(headBytes, len(value)):], e); err != nil {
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
				if rank--; rank == -1 {
					found = key
				}
			}
			return rank >= 0
		})
		return false
	})
	return found
}

// firstPage returns as much of a span as one message can list, and its rows.
func (s *recordStore) firstPage(span ring.Span) (page ring.Span, rows int) {
	page, size := span, 0
	s.scan(span, func(key string, value []byte) bool {
		if rows == wire.MaxEntries || size > pageBytes {
			page.To = key
			return false
		}
		rows, size = rows+1, size+len(value)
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
				list, size = append(list, e), size+len(value)
			}
		}
		return len(list) < wire.MaxEntries && size <= pageBytes
	})
	return list
}

// store keeps the entries that are news and that admit accepts. It returns
// them, and how many admit turned away.
func (s *recordStore) store(entries []*wire.Entry, admit func(*wire.Entry) bool) (stored []*wire.Entry, refused int, err error) {
	var keys []string
	var values, olds [][]byte
	added := 0
	for _, e := range entries {
		key := Key(e)
		old, err := s.table.Get(key)
		if err != nil {
			s.err = cmp.Or(s.err, err)
			return nil, refused, err
		}
		if i := lastIndex(keys, key); i >= 0 {
			old = values[i]
		}
		h := headOf(key, e.GetRecord())
		if old != nil && !h.beats(readHead(old)) {
			continue
		}
		value, err := encode(h, e)
		if err != nil || key >= ring.End || !admit(e) {
			refused++
			continue
		}
		if old == nil && h.live && s.frozen {
			return nil, refused, errFrozen
		}
		if old == nil {
			added++
		}
		keys, values, olds, stored = append(keys, key), append(values, value), append(olds, old), append(stored, e)
	}
	if added > 0 && s.rows+added > s.limit {
		return nil, refused, errFull
	}
	if err := s.write(keys, values, olds); err != nil {
		return nil, refused, err
	}
	return stored, refused, nil
}

func lastIndex(keys []string, key string) int {
	for i, k := range slices.Backward(keys) {
		if k == key {
			return i
		}
	}
	return -1
}

// discard deletes the rows of a span, which is at most a page.
func (s *recordStore) discard(span ring.Span) error {
	var keys []string
	var olds [][]byte
	s.scan(span, func(key string, value []byte) bool {
		keys, olds = append(keys, key), append(olds, slices.Clone(value[:min(headBytes, len(value))]))
		return true
	})
	return s.write(keys, make([][]byte, len(keys)), olds)
}

func (s *recordStore) write(keys []string, values, olds [][]byte) error {
	if len(keys) == 0 {
		return nil
	}
	if err := s.table.Write(keys, values); err != nil {
		return err
	}
	s.edits++
	clear(s.summaries)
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
	return nil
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
