package p2p

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	ds "github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/multiformats/go-multihash"
)

func hashOf(n int) multihash.Multihash {
	hash, _ := multihash.Sum(fmt.Append(nil, n), multihash.SHA2_256, -1)
	return hash
}

func peerOf(n int) peer.ID { return peer.ID(hashOf(-n - 1)) }

func holdsNothing(cid.Cid) bool { return false }

// The table depends on how the library spells its keys and times, so this goes through the library.
func TestTheDHTFindsItsRecordsInTheTable(t *testing.T) {
	self, held := peerOf(0), cid.NewCidV1(cid.DagProtobuf, hashOf(7))
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		t.Fatal(err)
	}
	defer peers.Close()
	table := newRecordTable(self, held.Equals)
	manager, err := records.NewProviderManager(self, peers, table, records.CleanupInterval(0))
	if err != nil {
		t.Fatal(err)
	}
	defer manager.Close()
	const files = 1000 // far more than the library keeps pending
	for n := range files {
		for _, id := range []peer.ID{peerOf(1), peerOf(2 + n%3), peerOf(1), self} {
			if err := manager.AddProvider(t.Context(), hashOf(n), peer.AddrInfo{ID: id}); err != nil {
				t.Fatal(err)
			}
		}
	}
	for n := range files / 2 {
		want := []peer.ID{peerOf(1), peerOf(2 + n%3)}
		if n == 7 {
			want = append(want, self)
		}
		infos, err := manager.GetProviders(t.Context(), hashOf(n))
		got := peer.AddrInfosToIDs(infos)
		slices.Sort(got)
		if slices.Sort(want); err != nil || !slices.Equal(got, want) {
			t.Fatalf("file %d has the providers %v (%v), not %v", n, got, err, want)
		}
	}
}

func (t *recordTable) add(file int, name string, at time.Time) {
	_ = t.Put(context.Background(), ds.NewKey(fmt.Sprintf("/providers/%d/%s", file, name)), binary.AppendVarint(nil, at.UnixNano()))
}

func (t *recordTable) has(file int, name string) bool {
	prefix := fmt.Sprint("/providers/", file)
	results, _ := t.Query(context.Background(), query.Query{Prefix: prefix})
	entries, _ := results.Rest()
	return slices.ContainsFunc(entries, func(e query.Entry) bool { return e.Key == prefix+"/"+name })
}

func TestOneProviderCannotCrowdOutAnother(t *testing.T) {
	table, now := newRecordTable(peerOf(0), holdsNothing), time.Now()
	table.limit = 1000
	for file := range 5000 {
		table.add(file, "flood", now)
	}
	for file := range 200 {
		if table.add(file, "modest", now); !table.has(file, "modest") {
			t.Fatalf("record %d of the second provider was refused", file)
		}
	}
	for file := range 5000 {
		table.add(file, fmt.Sprint("stranger", file), now)
	}
	kept := 0
	for _, list := range table.files {
		kept += len(list)
	}
	if charged := kept + providerCharge*len(table.providers); charged > table.limit || charged != table.count {
		t.Errorf("%d records of %d providers count as %d, under a limit of %d", kept, len(table.providers), table.count, table.limit)
	}
}

func TestOldRecordsGiveWay(t *testing.T) {
	table, start := newRecordTable(peerOf(0), holdsNothing), time.Now()
	for n := range maxProviders {
		table.add(1, fmt.Sprint(n), start)
	}
	table.add(1, "0", start.Add(24*time.Hour))
	table.add(1, "late", start.Add(24*time.Hour))
	if !table.has(1, "0") || table.has(1, "1") || !table.has(1, "2") || !table.has(1, "late") {
		t.Error("the record that gave way was not the oldest")
	}
	table.add(2, "0", start.Add(49*time.Hour))
	if !table.has(1, "0") || table.has(1, "2") || table.count != 3+2*providerCharge {
		t.Errorf("after two days the table counts %d", table.count)
	}
}
