package part

import (
	"encoding/binary"
	"slices"
	"testing"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

func member(number uint64, size int) Member {
	hash, _ := multihash.Sum(binary.BigEndian.AppendUint64(nil, number), multihash.SHA2_256, -1)
	return Member{CID: cid.NewCidV1(cid.Raw, hash), Size: size}
}

func file(count, size int) (members []Member) {
	for number := range uint64(count) {
		members = append(members, member(number, size))
	}
	return members
}

func cutAll(members []Member) (parts []Part) {
	var c Cutter
	cut := func() {
		if p, ok := c.Cut(); ok {
			parts = append(parts, p)
		}
	}
	for _, m := range members {
		if c.Add(m.CID, m.Size) {
			cut()
		}
	}
	cut()
	return parts
}

func TestPartsHaveEveryBlockAndTheirNodesReadBack(t *testing.T) {
	testkit.Property(t, 100, func(t *rapid.T) {
		var members []Member
		for _, number := range rapid.SliceOfN(rapid.Uint64Range(0, 300), 1, 400).Draw(t, "blocks") {
			members = append(members, member(number, []int{0, 100, 1 << 20, 2 << 20}[number%4]))
		}
		found := map[Member]bool{}
		for _, p := range cutAll(members) {
			decoded, err := Decode(p.Node)
			if err != nil || !slices.Equal(decoded.Members, p.Members) || !Is(p.CID()) {
				t.Fatalf("a node reads back as %v: %v", decoded.Members, err)
			}
			for _, m := range p.Members {
				found[m] = true
			}
		}
		if slices.ContainsFunc(members, func(m Member) bool { return !found[m] }) {
			t.Fatal("a block is in no part")
		}
	})
}

func TestPartsStayWithinTheirBounds(t *testing.T) {
	for _, size := range []int{1, 1 << 20} {
		for _, p := range cutAll(file(map[int]int{1: 50_000, 1 << 20: 4096}[size], size)) {
			if len(p.Members) > MaxMembers || len(p.Node.RawData()) > 1<<20 || p.Size() > 50<<20 {
				t.Fatalf("a part has %d blocks of %d bytes, and a node of %d", len(p.Members), size, len(p.Node.RawData()))
			}
		}
	}
}

func TestAnInsertedBlockChangesFewParts(t *testing.T) {
	before := file(2048, 1<<20)
	known := map[cid.Cid]bool{}
	for _, p := range cutAll(before) {
		known[p.CID()] = true
	}
	const trials = 10
	changed := 0
	for i := range trials {
		after := slices.Insert(slices.Clone(before), 200*i+5, member(1<<40+uint64(i), 1<<20))
		for _, p := range cutAll(after) {
			if !known[p.CID()] {
				changed++
			}
		}
	}
	if changed > 3*trials {
		t.Errorf("%d insertions changed %d parts, of %d in the file", trials, changed, len(known))
	}
}

func TestANodeThatListsABlockTwiceIsRefused(t *testing.T) {
	if _, err := Decode(New([]Member{member(1, 5), member(1, 5)}).Node); err == nil {
		t.Error("it was accepted")
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(New(file(3, 1<<20)).Node.RawData())
	f.Add([]byte{version, 1, 0x55})
	name := New(nil).CID()
	f.Fuzz(func(t *testing.T, data []byte) {
		node, err := blocks.NewBlockWithCid(data, name)
		testkit.Check(t, err)
		p, err := Decode(node)
		if err != nil {
			return
		}
		again, err := Decode(New(p.Members).Node)
		if err != nil || !slices.Equal(again.Members, p.Members) || p.Size() < int64(len(data)) {
			t.Errorf("%v reads back as %v: %v", p.Members, again.Members, err)
		}
	})
}
