package copies

import (
	"fmt"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

// countingStorage counts the files that are looked at, and has a fixed room.
type countingStorage struct {
	Storage
	kept  int64
	looks *int
}

func (s countingStorage) File(root cid.Cid) File {
	*s.looks++
	return s.Storage.File(root)
}

func (s countingStorage) Room() (capacity, kept, used int64) { return 1 << 50, s.kept, s.kept }

// worldAtRest has three peers that each hold the same files, and have finished asking about them.
func worldAtRest(t testing.TB, files int, looks *int) *world {
	w := newWorld(t, 1, 3)
	publisher := w.peers[0]
	for i := range files {
		root := newRoot(uint64(i))
		manifest := &wire.Manifest{Cid: root.Bytes(), Size: fileBytes, Copies: 3}
		testkit.Check(t, publisher.machine.sign(manifest, 0))
		for _, p := range w.peers {
			row := &wire.Holding{Manifest: manifest, State: whole}
			for _, other := range p.known() {
				row.Holders = append(row.Holders, []byte(other))
			}
			p.files[root] = held(p == publisher, p != publisher)
			p.saved[root.KeyString()+string(publisher.id)], _ = proto.Marshal(row)
		}
	}
	for _, p := range w.peers {
		p.restartWith(func(cfg *MachineConfig) { cfg.Storage = countingStorage{cfg.Storage, 1 << 49, looks} })
	}
	w.net.Run(20 * time.Minute)
	return w
}

func TestThePeersAtRestDoTheSameWhateverTheyHold(t *testing.T) {
	var sent []int
	for _, files := range []int{1, 2 * reconcileAtOnce} {
		looks := 0
		w := worldAtRest(t, files, &looks)
		looks, w.messages = 0, 0
		w.net.Run(time.Hour)
		for _, p := range w.peers {
			if short := p.machine.Short(); short > 0 || p.saves > 0 || looks > 0 {
				t.Errorf("with %d files: %d short, %d saves, %d looks at a file", files, short, p.saves, looks)
			}
		}
		sent = append(sent, w.messages)
	}
	if sent[1] > sent[0]*5/4 {
		t.Errorf("%d messages with one file, and %d with many", sent[0], sent[1])
	}
}

// BenchmarkRest times an idle hour of three peers, their network included.
func BenchmarkRest(b *testing.B) {
	for _, files := range []int{1, 100_000} {
		b.Run(fmt.Sprint(files), func(b *testing.B) {
			w := worldAtRest(b, files, new(int))
			for b.Loop() {
				w.net.Run(time.Hour)
			}
		})
	}
}
