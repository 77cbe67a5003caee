//go:build linux

package e2e

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/internal/part"
	"peerd/protocol/wire"
	"peerd/store"
)

// BenchmarkPoolRepair sets the repair of a lost peer beside the time that its bytes take on one link.
func BenchmarkPoolRepair(b *testing.B) {
	const peers, files, size, limit = 12, 72, 12 * mib, mib
	c := pool(b, slices.Repeat([]int{4096}, peers), "--repair-after", "1s")
	for seed := range uint64(files) {
		putRandom(b, c.Peers[seed%peers], seed, size, "--no-pin").want(0)
	}
	for _, p := range c.Peers {
		ctl(b, p, "set", "upload-limit", fmt.Sprint(limit)).want(0)
	}
	victim := c.Peers[peers-1]
	all, lost := keptInAll(b, c.Peers), status(b, victim).KeptBytes
	survivors := c.Peers[:peers-1]
	received := receivedByAll(b, survivors)
	began := time.Now()
	victim.Kill()
	for keptInAll(b, c.Peers) < all {
		if time.Since(began) > 5*time.Minute {
			b.Fatal("the repair has not ended")
		}
		time.Sleep(200 * time.Millisecond)
	}
	took := time.Since(began).Seconds()
	for seed := range files {
		awaitCopiesOfEveryPart(b, c.Peers[0], fmt.Sprint("file", seed), 3)
	}
	b.ReportMetric(float64(lost)/mib, "MiB-lost")
	b.ReportMetric((receivedByAll(b, survivors)-received)/mib, "MiB-moved")
	b.ReportMetric(took, "s")
	b.ReportMetric(float64(lost)/limit/took, "x-one-link")
}

// BenchmarkPoolPipe gives the memory of a peer with no capacity that puts 2 GiB from a pipe.
func BenchmarkPoolPipe(b *testing.B) {
	c := pool(b, []int{0, 4096, 4096, 4096})
	publisher := c.Peers[0]
	var mostSpooled int64
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			mostSpooled = max(mostSpooled, testkit.Allocated(filepath.Join(publisher.Data, "outbox")))
			select {
			case <-stop:
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	}()
	peakMemory := cluster.WatchMemory(publisher.PID())
	result := putRandom(b, publisher, 1, 2048*mib)
	close(stop)
	<-stopped
	result.want(0)
	b.ReportMetric(float64(peakMemory())/mib, "MiB-memory")
	b.ReportMetric(float64(mostSpooled)/mib, "MiB-outbox")
}

// BenchmarkPoolAtRest sets three peers that each hold 100,000 parts beside three empty ones.
// No disk here has room for parts of their real size, so each has one tiny block.
func BenchmarkPoolAtRest(b *testing.B) {
	const files, partsEach = 1000, 100
	capacities := []int{1 << 20, 1 << 20, 1 << 20}
	full, empty := pool(b, capacities), pool(b, capacities)
	var ids [][]byte
	for _, p := range full.Peers {
		id, err := peer.Decode(p.Status.ID)
		testkit.Check(b, err)
		ids = append(ids, []byte(id))
	}
	var filling errgroup.Group
	for i, p := range full.Peers {
		testkit.Check(b, p.Stop())
		filling.Go(func() error {
			return fillWithParts(p.Data, files, partsEach, ids[0], slices.Delete(slices.Clone(ids), i, i+1))
		})
	}
	testkit.Check(b, filling.Wait())

	start := func(p *cluster.Peer, flags ...string) time.Duration {
		began := time.Now()
		testkit.Check(b, p.Start(b.Context(), append(flags, "--capacity", "1TiB", "--policy", "owner")...))
		return time.Since(began)
	}
	var starts []time.Duration
	for range 5 {
		starts = append(starts, start(full.Peers[0]))
		testkit.Check(b, full.Peers[0].Stop())
	}
	start(full.Peers[0])
	for _, p := range full.Peers[1:] {
		start(p, "--join", invite(b, full.Peers[0]))
	}
	testkit.Eventually(b, func() error {
		for _, p := range full.Peers {
			if s := status(b, p); s.Files != files || s.ShortFiles > 0 {
				return fmt.Errorf("%s has %d files, of which %d are short", p.Name, s.Files, s.ShortFiles)
			}
		}
		return nil
	})
	time.Sleep(time.Minute) // for the announcements, and for the collector
	fullBefore, emptyBefore := processorTime(b, full.Peers), processorTime(b, empty.Peers)
	time.Sleep(3 * time.Minute)
	fullUsed, emptyUsed := processorTime(b, full.Peers)-fullBefore, processorTime(b, empty.Peers)-emptyBefore
	memory, err := cluster.AnonymousMemory(full.Peers[1].PID())
	testkit.Check(b, err)
	slices.Sort(starts)
	b.ReportMetric(starts[len(starts)/2].Seconds(), "s-start")
	b.ReportMetric(fullUsed.Seconds()/emptyUsed.Seconds(), "x-idle-cpu")
	b.ReportMetric(emptyUsed.Seconds()*1000/3, "ms-idle-empty")
	b.ReportMetric(float64(memory)/mib, "MiB-memory")
}

// processorTime adds up the time that all threads of some daemons have run.
func processorTime(b *testing.B, peers []*cluster.Peer) (total time.Duration) {
	for _, p := range peers {
		paths, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.PID()))
		testkit.Check(b, err)
		for _, path := range paths {
			raw, err := os.ReadFile(path)
			testkit.Check(b, err)
			nanoseconds, err := strconv.ParseInt(strings.Fields(string(raw))[0], 10, 64)
			testkit.Check(b, err)
			total += time.Duration(nanoseconds)
		}
	}
	return total
}

// fillWithParts writes parts and their holdings into the store of a peer that is stopped.
// Peers check no signature of a manifest that they have already.
func fillWithParts(data string, files, partsEach int, publisher []byte, partners [][]byte) error {
	s, err := store.Open(filepath.Join(data, "store"), store.Options{Capacity: 1 << 40})
	if err != nil {
		return err
	}
	defer s.Close()
	for file := range uint64(files) {
		id := binary.BigEndian.AppendUint64(make([]byte, 8), file)
		manifest := &wire.Manifest{
			Cid: rawBlock(id).Cid().Bytes(), Publisher: publisher, Size: 1 << 30, Copies: 3, Sequence: 1, Signature: make([]byte, 64),
			Split: &wire.Split{Id: id, Parts: uint32(partsEach), ContentSize: 1 << 30},
		}
		key := slices.Concat([]byte("s"), id, publisher)
		row := func(key []byte, p *wire.Part) store.Row {
			value, _ := proto.Marshal(&wire.Holding{Manifest: manifest, Part: p, State: wire.CopyState_COPY_STATE_WHOLE, Holders: partners})
			return store.Row{Key: key, Value: value}
		}
		rows := []store.Row{row(key, nil)}
		for index := range uint32(partsEach) {
			block := rawBlock(binary.BigEndian.AppendUint32(slices.Clone(id), index))
			p := part.New([]part.Member{{CID: block.Cid(), Size: len(block.RawData())}})
			if err := storePart(s, p, block); err != nil {
				return err
			}
			told := &wire.Part{Cid: p.CID().Bytes(), Index: index, Size: uint64(p.Size()), Signature: make([]byte, 64)}
			rows = append(rows, row(binary.BigEndian.AppendUint32(slices.Clone(key), index), told))
		}
		if err := s.Table("copies").Write(rows...); err != nil {
			return err
		}
	}
	return nil
}

func rawBlock(data []byte) blocks.Block {
	b, _ := blocks.NewBlockWithCid(data, cid.NewCidV1(cid.Raw, blocks.NewBlock(data).Multihash()))
	return b
}

func storePart(s *store.Store, p part.Part, member blocks.Block) error {
	w, err := s.Download(p.CID(), p.Size(), store.Copy)
	if err != nil {
		return err
	}
	defer w.Close()
	for _, b := range []blocks.Block{member, p.Node} {
		if err := w.Put(b); err != nil {
			return err
		}
	}
	return w.Commit(store.File{Root: p.CID(), Size: p.Size(), DAGSize: p.Size()})
}
