package index

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"peerd/internal/lab/testkit"
	"peerd/protocol"
	"peerd/protocol/wire"
)

func TestRanking(t *testing.T) {
	w := newWorld(t, 1, 5, DefaultSettings())
	w.put("holiday/beach.jpg", "trips/old/holiday.jpg", "holiday.jpg", "my holiday photos.zip", "track4.mp3", "a long clip.mp4",
		"HolidayPhotos.tar.gz", "holidayphotos.txt", "photos/cat.JPG", "東京の写真.png")
	w.publish(&wire.Record{Name: "img.raw", Tags: []string{"Holiday"}, Size: 5000}, &wire.Record{Name: "album.jpg", Folder: true})
	for _, c := range []struct {
		Query
		want string
	}{
		{Query{Text: "holiday"}, "holiday.jpg|trips/old/holiday.jpg|my holiday photos.zip|HolidayPhotos.tar.gz|img.raw|holiday/beach.jpg"},
		{Query{Text: "HOLIDAYPHOTOS"}, "holidayphotos.txt|HolidayPhotos.tar.gz"},
		{Query{Text: "holidayPhotos"}, "holidayphotos.txt|my holiday photos.zip|HolidayPhotos.tar.gz"},
		{Query{Text: "mp4"}, "a long clip.mp4|track4.mp3"},
		{Query{Text: "beach holiday cat", Any: true, Limit: 3}, "holiday/beach.jpg|holiday.jpg|photos/cat.JPG"},
		{Query{Text: "jpg", Extensions: []string{"*.Jpg"}, Limit: 2}, "holiday.jpg|photos/cat.JPG"},
		{Query{Text: "holiday", Extensions: []string{"tar.gz", ".zip"}}, "my holiday photos.zip|HolidayPhotos.tar.gz"},
		{Query{Text: "holiday", MinSize: 5000, BelowSize: 5001}, "img.raw"},
		{Query{Text: "東京の写真"}, "東京の写真.png"},
		{Query{Text: "holiday nothing"}, ""},
	} {
		if got := w.search(w.anyPeer(), c.Query); strings.Join(names(got), "|") != c.want || !got.Whole {
			t.Errorf("%+v gives %q, whole: %v", c.Query, names(got), got.Whole)
		}
	}
}

func TestBadQueriesNameTheirFault(t *testing.T) {
	p := newWorld(t, 1, 1, DefaultSettings()).anyPeer()
	for fault, q := range map[string]Query{
		"no words":       {Text: " *.* "},
		"too long":       {Text: strings.Repeat("a", wire.MaxQueryBytes+1)},
		"too many words": {Text: strings.Join(numbered("%d", wire.MaxQueryWords+1), " ")},
		"UTF-8":          {Text: "caf\xe9"},
		"negative":       {Text: "a", Limit: -1},
		"least size":     {Text: "a", MinSize: 2, BelowSize: 2},
		"an extension":   {Text: "a", Extensions: []string{"."}},
		"33 extensions":  {Text: "a", Extensions: numbered("%d", wire.MaxExtensions+1)},
	} {
		if _, err := p.Search(q, nil); !errors.Is(err, ErrBadQuery) || !strings.Contains(err.Error(), fault) {
			t.Errorf("%s: %v", fault, err)
		}
	}
}

func TestAnEntryBelongsOnlyUnderItsOwnWordsAndRank(t *testing.T) {
	old := &wire.Record{Name: "a/b", Tags: []string{"gone", "a"}, Sequence: 1}
	entries, err := Entries(old, &wire.Record{Name: "a/b", Sequence: 3}, func(*wire.Record) error { return nil })
	removed := slices.DeleteFunc(slices.Clone(entries), func(e *wire.Entry) bool { return !e.GetRecord().GetRemoved() })
	if err != nil || len(entries) != 4 || len(removed) != 2 { // "a" has moved from the tags to the folders
		t.Fatalf("%v: %v", entries, err)
	}
	for _, e := range entries {
		if !Belongs(e) {
			t.Errorf("%v does not belong", e)
		}
		for _, i := range []int{0, wire.MaxPrefixBytes - 1} {
			moved := &wire.Entry{Prefix: slices.Clone(e.GetPrefix()), Record: e.GetRecord()}
			moved.Prefix[i]--
			if Belongs(moved) {
				t.Errorf("%v belongs", moved)
			}
		}
	}
}

var vocabulary = strings.Fields("sun sea sand rock tree bird fish boat road hill rain snow")

func (w *world) someWords(most int) string {
	var list []string
	for range 1 + w.rng.IntN(most) {
		list = append(list, vocabulary[w.rng.IntN(1+w.rng.IntN(len(vocabulary)))])
	}
	return strings.Join(list, " ")
}

func (w *world) someRecord(names int) *wire.Record {
	n := w.rng.IntN(names)
	name := fmt.Sprintf("%s/%s %d.%s", vocabulary[n%3], vocabulary[n%len(vocabulary)], n, []string{"jpg", "txt"}[n/7%2])
	return &wire.Record{Name: name, Tags: []string{w.someWords(2)}, Size: w.rng.Uint64N(100), Removed: w.rng.IntN(5) == 0}
}

func (w *world) someQuery() Query {
	q := Query{Text: w.someWords(3), Any: w.rng.IntN(3) == 0, Limit: []int{1, 7, 300}[w.rng.IntN(3)]}
	switch w.rng.IntN(6) {
	case 0:
		q.MinSize, q.BelowSize = 20, 70
	case 1:
		q.Extensions = []string{"txt"}
	}
	return q
}

func seeds(quick, long int) uint64 {
	if testkit.Long() {
		return uint64(long)
	}
	return uint64(quick)
}

// With loss, reordering and a flood that makes replicas, each search that follows a put reflects it.
func TestSearchesEqualAScanOfTheRecords(t *testing.T) {
	for seed := range seeds(6, 200) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := newWorld(t, seed, []int{1, 2, 5, 12, 24, 40}[seed%6], eager())
			var records []*wire.Record
			for range 700 {
				records = append(records, w.someRecord(1000))
			}
			w.publish(records...)
			w.loss, w.jitter = 0.02, 4
			defer w.flood(20, func() string { return w.someWords(1) }, func(Result) {})()
			for range 40 {
				w.net.Run(step / 4)
				r := w.someRecord(1000)
				w.publish(r)
				w.check(w.anyPeer(), Query{Text: r.GetTags()[0]})
				w.check(w.anyPeer(), w.someQuery())
			}
			if len(w.peers) > 1 && w.sum(func(s Stats) int { return s.ByReplica }) == 0 {
				t.Error("no replica has answered")
			}
		})
	}
}

func TestSearchesOutliveChurn(t *testing.T) {
	for seed := range seeds(3, 100) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := newWorld(t, seed, 24, eager())
			w.put(numbered("sun/sea %d.jpg", 30)...)
			defer w.flood(20, func() string { return "sun" }, func(r Result) {
				if r.Whole && r.Total != 30 {
					t.Errorf("%d matches passed for all", r.Total)
				}
			})()
			for round := range 6 {
				w.net.Run(10 * step)
				switch home := w.home("sun"); round % 3 {
				case 0:
					w.stop(home, w.before(home, 1))
				case 1:
					w.stop(home, w.before(home, 2))
				default:
					w.stop(w.anyPeer())
				}
				w.check(w.anyPeer(), Query{Text: "sun"})
				w.add()
				w.add()
				w.check(w.anyPeer(), Query{Text: "sea sun"})
			}
		})
	}
}

func TestALostListIsReportedAndAJoinDoesWithoutIt(t *testing.T) {
	w := newWorld(t, 2, 60, DefaultSettings())
	w.put(numbered("sun/rock %d.jpg", 400)...)
	home := w.home("sun")
	lost := []*testPeer{home, w.before(home, 1), w.before(home, 2)}
	if slices.Contains(lost, w.home("rock")) {
		t.Fatal("the seed puts both words on the same peers")
	}
	w.stop(lost...)
	for _, q := range []Query{{Text: "sun"}, {Text: "sun rock", Any: true}} {
		if got := w.search(w.anyPeer(), q); got.Whole {
			t.Errorf("%+v passed %d matches for all", q, got.Total)
		}
	}
	w.check(w.anyPeer(), Query{Text: "sun rock"})
}

func TestAPeerThatReachesNoRingGivesUp(t *testing.T) {
	w := newWorld(t, 1, 3, DefaultSettings())
	p := w.add()
	p.cutOff = true
	if got := w.search(p, Query{Text: "sun sea"}); got.Whole || len(p.asks) > 0 {
		t.Errorf("%+v, with %d sub-queries open", got, len(p.asks))
	}
	cancel, _ := p.Search(Query{Text: "sun"}, func(Result) { t.Error("a cancelled search has ended") })
	cancel()
	w.net.Run(2 * step)
	if len(p.asks) > 0 {
		t.Error("a cancelled search goes on")
	}
}

func TestQueriesDoNotMultiplyWhenEveryAnswerIsLate(t *testing.T) {
	const queries = 800
	w := newWorld(t, 1, 64, only(false, false, false))
	w.put("slow peers")
	quick, routed := w.net.Delay, func(s Stats) int { return s.Routed }
	before := w.sum(routed)
	// A hop gets the query in time, but its word of that comes after the beat.
	w.net.Delay = func(_, _ int) time.Duration { return step / 6 }
	for i := range queries {
		w.start(w.anyPeer(), Query{Text: fmt.Sprint("word", i), Limit: 5}, func(Result) {})
		w.net.Run(step / 40)
	}
	w.net.Run(10 * step)
	hops := (w.sum(routed) - before) / queries
	t.Logf("%d hops for each query", hops)
	if hops > 60 {
		t.Error("want at most 60")
	}
	w.net.Delay = quick
	w.net.Run(30 * step)
	w.check(w.anyPeer(), Query{Text: "slow", Limit: 5})
}

func TestALongListIsPagedAndCostsAJoinNothing(t *testing.T) {
	w := newWorld(t, 3, 8, DefaultSettings())
	w.put(numbered("common/%d", 6000)...)
	w.put(numbered("common/rare %d", 20)...)
	p := w.before(w.home("common"), 3)
	w.check(p, Query{Text: "common", Limit: 1000})
	w.check(p, Query{Text: "rare common", Any: true, Limit: 50})
	cost := func(text string) int {
		before := w.bytes
		w.search(p, Query{Text: text, Limit: 20})
		w.net.Run(step)
		return w.bytes - before
	}
	if rare, common, both := cost("rare"), cost("common"), cost("common rare"); max(common, both) > rare*3/2 {
		t.Errorf("a rare word costs %d bytes, a common one %d, and both %d", rare, common, both)
	}
}

func TestTheLargestRecordsFitTheWire(t *testing.T) {
	w := newWorld(t, 4, 4, eager())
	var records []*wire.Record
	for _, name := range numbered("sun/"+strings.Repeat("x", wire.MaxNameBytes-10)+" %d", 300) {
		records = append(records, &wire.Record{Name: name, Path: make([]byte, wire.MaxPathBytes), Size: 1})
	}
	p := w.before(w.home("sun"), 1)
	p.Hold("sun")
	w.net.Run(step)
	w.publish(records...)
	w.net.Run(2 * step)
	w.check(p, Query{Text: "sun", Limit: 200})
	w.check(p, Query{Text: "sun", MinSize: 1, Limit: 200})
	if s := p.Stats(); s.ByReplica == 0 || s.ReplicaBytes > maxReplicaBytes || s.Routed == 0 {
		t.Errorf("the replica should have had only the start of the list: %+v", s)
	}
}

func TestALyingHomeIsNotBelieved(t *testing.T) {
	w := newWorld(t, 5, 4, DefaultSettings())
	home := w.home("sun")
	entry := func(r *wire.Record) []*wire.Entry {
		r.Publisher = []byte("p")
		return []*wire.Entry{{Record: r}}
	}
	for lie, a := range map[string]*wire.Answer{
		"forged":    {Entries: entry(&wire.Record{Name: "sun", Signature: []byte(forged)})},
		"unrelated": {Entries: entry(&wire.Record{Name: "sea"})},
		"removed":   {Entries: entry(&wire.Record{Name: "sun", Removed: true})},
		"endless":   {Next: []byte("again")},
	} {
		w.net.Attach(home.number, func(from protocol.PeerID, m *wire.Envelope) {
			if ask := m.GetIndex().GetAsk(); ask != nil {
				home.deliver(ask, &wire.Answer{Whole: true, Entries: a.GetEntries(), Next: a.GetNext()})
			} else {
				home.handle(from, m)
			}
		})
		if got := w.search(w.before(home, 1), Query{Text: "sun"}); len(got.Records) > 0 || got.Whole {
			t.Errorf("%s: %+v", lie, got)
		}
	}
}
