package index

import (
	"encoding/binary"
	"math"
	"path"
	"slices"

	"google.golang.org/protobuf/proto"

	"peerd/protocol/index/internal/words"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// wordKey is the start of a word's hash. An entry's prefix is that, and then its
// rank for the word alone, so a word's entries lie on one peer with the best first.
type wordKey string

func keyOf(word string) wordKey { return wordKey(ring.Hash("word " + word)[:wire.WordHashBytes]) }

func keyOfEntry(e *wire.Entry) wordKey {
	return wordKey(e.GetPrefix()[:min(len(e.GetPrefix()), wire.WordHashBytes)])
}

// span returns the keys of the word's entries, from one of them on.
func (k wordKey) span(from []byte) ring.Span {
	s := ring.Prefixed(string(k))
	s.From = max(s.From, string(from))
	return s
}

// place is where a record has a word; the lower, the better.
type place int

const (
	inBase place = iota // the last element of the name
	inTags
	inFolders
	nowhere
)

// wording holds a record's words by place.
type wording [nowhere][]string

func wordingOf(r *wire.Record) (w wording) {
	folders, base := path.Split(r.GetName())
	w[inBase], w[inFolders] = words.Of(base), words.Of(folders)
	for _, tag := range r.GetTags() {
		w[inTags] = append(w[inTags], words.Of(tag)...)
	}
	return w
}

func (w *wording) find(word string) place {
	for p, list := range w {
		if slices.Contains(list, word) {
			return place(p)
		}
	}
	return nowhere
}

// bulk breaks ties: fewer words in the last element, and then a shorter name.
func (w *wording) bulk(r *wire.Record) uint32 {
	return uint32(min(len(w[inBase]), math.MaxUint8))<<16 | uint32(min(len(r.GetName()), math.MaxUint16))
}

// prefixes returns those that a record is filed under, one for each word.
func prefixes(r *wire.Record) (list []string) {
	w, seen := wordingOf(r), map[string]bool{}
	for p, placed := range w {
		for _, word := range placed {
			if !seen[word] {
				seen[word] = true
				list = append(list, string(binary.BigEndian.AppendUint32([]byte(keyOf(word)), uint32(p)<<24|w.bulk(r))))
			}
		}
	}
	return list
}

// Entries returns what a publisher puts in the catalog for a record, or for its
// removal. If the record replaces old, its sequence number is at least two
// higher, and sign makes a tombstone in between for the words that are gone.
func Entries(old, next *wire.Record, sign func(*wire.Record) error) (entries []*wire.Entry, err error) {
	kept := prefixes(next)
	for _, prefix := range kept {
		entries = append(entries, &wire.Entry{Prefix: []byte(prefix), Record: next})
	}
	var tombstone *wire.Record
	for _, prefix := range prefixes(old) {
		if slices.Contains(kept, prefix) {
			continue
		}
		if tombstone == nil {
			tombstone = proto.CloneOf(old)
			tombstone.Sequence, tombstone.Removed = old.GetSequence()+1, true
			if err := sign(tombstone); err != nil {
				return entries, err
			}
		}
		entries = append(entries, &wire.Entry{Prefix: []byte(prefix), Record: tombstone})
	}
	return entries, nil
}

// Belongs reports whether an entry's prefix is one of its record's. It checks no signature.
func Belongs(e *wire.Entry) bool {
	return slices.Contains(prefixes(e.GetRecord()), string(e.GetPrefix()))
}
