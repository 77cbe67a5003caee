package p2p

import (
	"context"
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	ds "github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-base32"
)

const (
	// maxRecords bounds the provider records of other peers. One provider gets
	// no more than are still free, so it cannot crowd the others out.
	maxRecords = 1 << 20
	// A provider costs as much memory as providerCharge records.
	providerCharge = 8
	// maxProviders bounds the records of one file; the oldest gives way.
	maxProviders = 256
	expireEvery  = time.Hour
)

// recordTable is the datastore behind the DHT's provider records. The stock one
// has no bound, and copies all its records for each look-up.
//
// The DHT writes "/providers/FILE/PEER", both in base 32, with a time in
// nanoseconds as a varint, and reads by the prefix of a file. This peer's own
// records are not kept: they are answered from what it holds.
type recordTable struct {
	ds.NullDatastore // for the calls that the DHT does not make
	self             string
	holds            func(root cid.Cid) bool
	limit            int
	seed             maphash.Seed
	// stepped returns how far the wall clock has been set since the start. Without
	// it a step forward would expire every record, and a step back none.
	stepped func() time.Duration

	mu sync.Mutex
	// files is keyed by a hash of the prefix. A collision only adds a provider that says no.
	files     map[uint64][]record
	providers map[string]*provider
	count     int // records, and the providers' charges
	expired   time.Time
}

type provider struct {
	name    string
	records int
}

type record struct {
	*provider
	at int64 // Unix nanoseconds, less the table's stepped
}

func newRecordTable(self peer.ID, holds func(cid.Cid) bool) *recordTable {
	started := time.Now()
	return &recordTable{
		self: base32.RawStdEncoding.EncodeToString([]byte(self)), holds: holds, limit: maxRecords, seed: maphash.MakeSeed(),
		stepped: func() time.Duration { return time.Now().Round(0).Sub(started) - time.Since(started) },
		files:   map[uint64][]record{}, providers: map[string]*provider{},
	}
}

// Batch implements [ds.Batching].
func (t *recordTable) Batch(context.Context) (ds.Batch, error) { return ds.NewBasicBatch(t), nil }

// Put drops a record that there is no room for, since an error would cost the DHT its whole batch.
func (t *recordTable) Put(_ context.Context, key ds.Key, value []byte) error {
	cut := strings.LastIndexByte(key.String(), '/')
	file, name := maphash.String(t.seed, key.String()[:cut]), key.String()[cut+1:]
	at, n := binary.Varint(value)
	if n <= 0 {
		return fmt.Errorf("the provider record %s has no time", key)
	}
	at -= int64(t.stepped())
	if name == t.self {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if now := time.Unix(0, at); now.Sub(t.expired) >= expireEvery {
		t.expire(now)
	}
	list, p := t.files[file], t.providers[name]
	if i := slices.IndexFunc(list, func(r record) bool { return r.provider == p }); i >= 0 {
		t.files[file] = append(slices.Delete(list, i, i+1), record{p, at})
		return nil
	}
	switch free := t.limit - t.count; {
	case p == nil && free > providerCharge:
		p = &provider{name: strings.Clone(name)}
		t.providers[p.name], t.count = p, t.count+providerCharge
	case p == nil || p.records >= free:
		return nil
	}
	if len(list) == maxProviders {
		t.uncount(list[0])
		list = slices.Delete(list, 0, 1)
	}
	t.files[file], t.count, p.records = append(list, record{p, at}), t.count+1, p.records+1
	return nil
}

func (t *recordTable) uncount(r record) {
	t.count--
	if r.records--; r.records == 0 {
		t.count -= providerCharge
		delete(t.providers, r.name)
	}
}

func (t *recordTable) expire(now time.Time) {
	t.expired = now
	oldest := now.Add(-amino.DefaultProvideValidity).UnixNano()
	for file, list := range t.files {
		list = slices.DeleteFunc(list, func(r record) bool {
			if r.at < oldest {
				t.uncount(r)
			}
			return r.at < oldest
		})
		if t.files[file] = list; len(list) == 0 {
			delete(t.files, file)
		}
	}
}

// Query lists the records of one file. The DHT passes over those that are too old.
func (t *recordTable) Query(_ context.Context, q query.Query) (query.Results, error) {
	var entries []query.Entry
	add := func(name string, at int64) {
		entries = append(entries, query.Entry{Key: q.Prefix + "/" + name, Value: binary.AppendVarint(nil, at)})
	}
	if t.provides(q.Prefix) {
		add(t.self, time.Now().UnixNano())
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	stepped := int64(t.stepped())
	for _, r := range t.files[maphash.String(t.seed, q.Prefix)] {
		add(r.name, r.at+stepped)
	}
	return query.ResultsWithEntries(q, entries), nil
}

func (t *recordTable) provides(prefix string) bool {
	hash, err := base32.RawStdEncoding.DecodeString(strings.TrimPrefix(prefix, records.ProvidersKeyPrefix))
	return err == nil && (t.holds(cid.NewCidV1(cid.Raw, hash)) || t.holds(cid.NewCidV1(cid.DagProtobuf, hash)))
}
