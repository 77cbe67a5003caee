package faults

import (
	"fmt"
	"maps"
	"runtime"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"google.golang.org/protobuf/proto"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/internal/usecase"
	"peerd/protocol/wire"
)

// forgetful is [scripted] for peers that sign an inventory after every change.
func forgetful(t *testing.T, scenario func(w *world, u *users)) {
	t.Helper()
	for seed := range uint64(3) {
		w := newWorld(t.Context(), Config{Peers: 6, Duration: time.Minute}, seed)
		w.inventoryAfter = 1
		script(t, w, scenario)
	}
}

// forgetTime lets an inventory be signed, and every peer act on it.
const forgetTime = 40 * time.Second

func (u *users) newContent() cid.Cid {
	for known := len(u.labels); ; {
		if root := u.pickContent(); len(u.labels) > known {
			return root
		}
	}
}

// putNew puts new content, and waits for that.
func (u *users) putNew(m *machine, name string, copies int) cid.Cid {
	root := u.newContent()
	u.putContent(m.process, &change{name: name, root: root, copies: copies, replace: true})
	u.awaitCommands()
	return root
}

func (u *users) awaitCommands() {
	for u.pass(tick); len(u.underWay) > 0 && u.violation == nil; {
		u.pass(tick)
	}
}

// churn puts a file and removes it, and lets all peers forget that.
func (u *users) churn(m *machine, name string) {
	u.putNew(m, name, 1)
	u.remove(m.process, name)
	u.pass(forgetTime)
}

// rows counts, by table, the rows on the running machines.
func (w *world) rows() map[string]int {
	counts := map[string]int{}
	for _, m := range w.machines {
		if !m.up() {
			continue
		}
		for name, rows := range m.disk.tables {
			_ = rows.Scan("", lastKey, func(string, []byte) bool { // a table in memory cannot fail
				counts[name]++
				return true
			})
		}
	}
	return counts
}

func TestRemovalsLeaveNoRowsBehind(t *testing.T) {
	w := newWorld(t.Context(), Config{Peers: 4, Duration: time.Minute}, 1)
	w.inventoryAfter = 1
	script(t, w, func(w *world, u *users) {
		m := w.machines[1]
		u.putNew(m, "kept", 3)
		u.churn(m, "first") // so that there is an inventory to begin with
		before := w.rows()
		for round := range 15 {
			for _, command := range []func(*process, string){
				func(p *process, name string) { u.putContent(p, &change{name: name, root: u.newContent(), copies: 3}) },
				u.remove,
			} {
				for i := range 20 {
					command(m.process, fmt.Sprintf("logs/day %d/part %d", round, i))
				}
				u.awaitCommands()
			}
		}
		during := w.rows()
		w.pass(forgetTime)
		after := w.rows()
		if w.counts.Removals < 300 || during["names"] <= before["names"] || !maps.Equal(before, after) {
			t.Errorf("%d removals took the rows from %v through %v to %v", w.counts.Removals, before, during, after)
		}
		for _, root := range w.history.contents()[1:] {
			for _, other := range w.machines {
				if other.process.peer.Copies.Standing(root, m.process.peer.ID()).Known {
					t.Fatalf("%s still has %s in memory", other, w.label(root))
				}
			}
		}
	})
}

// In each of these, the checks of a network at rest find what has come back or is lost.

func TestAPeerThatComesBackAfterARemovalIsForgottenDoesNotUndoIt(t *testing.T) {
	for name, fromBackup := range map[string]bool{"after an absence": false, "from a backup": true} {
		t.Run(name, func(t *testing.T) {
			forgetful(t, func(w *world, u *users) {
				publisher := w.machines[0]
				u.putNew(publisher, "kept", 6)
				u.churn(publisher, "first")
				u.putNew(publisher, "removed", 6)
				w.pass(5 * time.Second)
				stale := w.machines[2:4] // one of any two has the record
				for _, m := range stale {
					m.backUp()
					if !fromBackup {
						m.crash(true)
					}
				}
				w.pass(30 * time.Second)
				u.remove(publisher.process, "removed")
				w.pass(2 * forgetTime)
				if rows := w.rows(); rows["names"] > 3+len(w.machines) || rows[copiesTable] > len(w.machines) { // what "kept" takes, and each peer's place
					t.Errorf("the removal is not forgotten: %v", rows)
				}
				publisher.crash(true)
				w.pass(30 * time.Second)
				for _, m := range stale {
					if fromBackup {
						m.crash(false)
						m.replaceDisk(m.backup.clone())
					}
					m.start()
					for range 20 {
						u.list(m.process)
						w.pass(tick)
					}
				}
				publisher.start()
			})
		})
	}
}

func TestAPublisherDoesNotLearnAVoidRecordBackFromAPeerThatIsBehind(t *testing.T) {
	forgetful(t, func(w *world, u *users) {
		m := w.machines[1]
		publisher, self := m.process.peer, m.process.peer.ID()
		root := u.putNew(m, "removed", 3)
		var old []*wire.Record
		publisher.Names.MergeNames(root, self, nil, func(kept []*wire.Record) { old = kept })
		u.putContent(m.process, &change{name: "kept", root: root, copies: 3})
		u.awaitCommands()
		u.remove(m.process, "removed")
		w.pass(2 * mergeTime)
		if len(old) != 1 {
			t.Fatalf("the holders were given %v", old)
		}
		publisher.Names.MergeNames(root, self, old, func([]*wire.Record) {})
		w.pass(5 * time.Second)
		u.churn(m, "last") // its inventory would list the name again
	})
}

func TestAPublisherThatIsRestoredFromBeforeAForgottenRemovalDoesNotUndoIt(t *testing.T) {
	for _, skew := range []time.Duration{0, -400 * 24 * time.Hour, 400 * 24 * time.Hour} {
		forgetful(t, func(w *world, u *users) {
			m := w.machines[1]
			u.putNew(m, "removed", 3)
			w.pass(5 * time.Second)
			m.backUp()
			u.putNew(m, "put since", 3)
			u.remove(m.process, "removed")
			w.pass(2 * mergeTime)
			m.crash(false)
			m.replaceDisk(m.backup.clone())
			m.stepClock(skew)
			m.start()
			u.putNew(m, "put at once", 3)
			u.churn(m, "last")
		})
	}
}

func TestAForgottenRecordDoesNotOutliveALaterRemovalOfItsName(t *testing.T) {
	forgetful(t, func(w *world, u *users) {
		m, holder := w.machines[1], w.machines[2]
		m.backUp()
		u.putNew(m, "doc", 6)
		w.pass(5 * time.Second)
		holder.crash(true)
		u.putNew(m, "doc", 1)
		u.remove(m.process, "doc")
		w.pass(5 * time.Second)
		m.crash(false)
		m.replaceDisk(m.backup.clone())
		m.start()
		w.pass(2 * mergeTime)
		u.churn(m, "doc")
		holder.start()
	})
}

// BenchmarkRemovals puts and removes as many files as -benchtime says, such as 100000x, on
// one of four peers. It reports how much more all four have in their tables and in memory afterwards.
func BenchmarkRemovals(b *testing.B) {
	w := newWorld(b.Context(), Config{Peers: 4, Duration: time.Minute}, 1)
	w.inventoryAfter = names.DefaultInventoryAfter
	defer w.shutDown()
	for _, m := range w.machines {
		m.disk.changed = func(cid.Cid, file, file, bool) {} // the checks keep a history, which would take more than the peers
		m.start()
	}
	w.pass(formingTime)
	measure := func(when string) (tables, heap float64) {
		for _, m := range w.machines {
			for _, rows := range m.disk.tables {
				_ = rows.Scan("", lastKey, func(key string, value []byte) bool { // a table in memory cannot fail
					tables += float64(len(key)+len(value)) / (1 << 10)
					return true
				})
			}
		}
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		heap = float64(memory.HeapAlloc) / (1 << 10)
		b.Logf("%s: %.0f KiB in tables, %.0f KiB of live heap, rows: %v", when, tables, heap, w.rows())
		return tables, heap
	}
	tablesBefore, heapBefore := measure("before")
	p, done := w.machines[1].process, 0
	p.peer.Go(func(t *task.Task) {
		for ; done < b.N; done++ {
			if err := putAndRemove(t, p, fmt.Sprint("logs/", done)); err != nil {
				w.fail(Runs, "%v", err)
				return
			}
		}
	})
	for done < b.N && w.violation == nil {
		w.pass(tick)
	}
	if w.violation != nil {
		b.Fatal(w.violation)
	}
	w.pass(3 * time.Minute)
	tables, heap := measure("at rest")
	b.ReportMetric(tables-tablesBefore, "KiB-more-tables")
	b.ReportMetric(heap-heapBefore, "KiB-more-heap")
}

func putAndRemove(t *task.Task, p *process, name string) error {
	hash, _ := multihash.Sum([]byte(name), multihash.SHA2_256, -1) // that hash cannot fail
	root := cid.NewCidV1(cid.Raw, hash)
	upload, err := p.peer.BeginPut(t, usecase.Put{Name: name, Copies: 3})
	if err != nil {
		return err
	}
	defer upload.End()
	pin := func() error { return p.disk.add(root, file{size: fileSize, pinned: true}) }
	if err := upload.Accept(t, usecase.Staged{Root: root, Size: fileSize, Pin: pin}); err != nil {
		return err
	}
	if _, err := upload.Wait(t); err != nil {
		return err
	}
	_, err = p.peer.Remove(t, name)
	return err
}

func TestAFileThatItsPublisherHasForgottenOutlastsItsInventories(t *testing.T) {
	for name, inventoried := range map[string]bool{"put since the last inventory": false, "listed by a forgotten inventory": true} {
		t.Run(name, func(t *testing.T) {
			forgetful(t, func(w *world, u *users) {
				m := w.machines[1]
				u.churn(m, "first")
				m.backUp()
				root := u.putNew(m, "doc", 2)
				u.putContent(m.process, &change{name: "doc", root: u.newContent(), copies: 1}) // so that no name leads to it
				u.awaitCommands()
				if inventoried {
					w.pass(forgetTime)
				}
				m.crash(false)
				m.replaceDisk(m.backup.clone())
				last := w.machines[w.holders(root)[0]]
				last.crash(true)
				m.start()
				w.pass(2 * mergeTime)
				u.churn(m, "second")
				u.churn(m, "third")
				last.start()
				w.pass(forgetTime)
				if holders := w.holders(root); len(holders) != 2 {
					t.Errorf("peers %v have the file, want two", holders)
				}
			})
		})
	}
}

func TestABackupFromTheMiddleOfAPutDoesNotUndoAForgottenRemoval(t *testing.T) {
	for moment := range 16 {
		w := newWorld(t.Context(), Config{Peers: 4, Duration: time.Minute}, uint64(moment))
		w.inventoryAfter = 1
		script(t, w, func(w *world, u *users) {
			m := w.machines[1]
			u.putContent(m.process, &change{name: "doc", root: u.newContent(), copies: 3})
			w.events.Run(time.Duration(moment) * 2 * time.Millisecond)
			m.backUp()
			w.pass(10 * time.Second)
			u.remove(m.process, "doc")
			w.pass(forgetTime)
			m.crash(false)
			m.replaceDisk(m.backup.clone())
			m.start()
		})
	}
}

func TestAPutAfterARestoreStandsThoughAForgottenInventoryCoversItsNumbers(t *testing.T) {
	forgetful(t, func(w *world, u *users) {
		m := w.machines[1]
		m.backUp()
		u.churn(m, "first")
		u.churn(m, "second")
		m.crash(false)
		m.replaceDisk(m.backup.clone())
		m.stepClock(m.backedUp + forgetTime/2 - w.now()) // to between the two
		heal := w.net.cut([]int{m.number}, true)
		m.start()
		root := u.putNew(m, "doc", 3)
		w.pass(5 * time.Second)
		m.crash(false) // so that the put is no change of this run
		m.start()
		heal()
		w.pass(2 * mergeTime)
		var named fileref.Ref
		u.do(w.machines[0].process, operation{what: "get doc"}, func(t *task.Task) (err error) {
			named, err = w.machines[0].process.peer.Resolve(t, "doc")
			return err
		})
		u.awaitCommands()
		if holders := w.holders(root); named.Root != root || len(holders) != 3 {
			t.Errorf("the name has %s, and peers %v have %s", w.label(named.Root), holders, w.label(root))
		}
	})
}

// The pin has no name and its record is forgotten, just as if release 1 had put it without a name.
func TestAnOlderVersionOfAForgottenNameIsNotTakenForAPutWithoutAName(t *testing.T) {
	forgetful(t, func(w *world, u *users) {
		m, older := w.machines[0], u.newContent()
		for _, root := range []cid.Cid{older, u.newContent()} {
			u.putContent(m.process, &change{name: "doc", root: root, copies: 2})
			u.awaitCommands()
		}
		u.remove(m.process, "doc")
		w.pass(time.Minute)
		u.putContent(m.process, &change{name: "doc", root: older, copies: 2})
		u.awaitCommands()
		u.remove(m.process, "doc")
		u.awaitCommands()
		if m.process.peer.Copies.Published(older) {
			t.Error("the content has outlasted its last name and version")
		}
	})
}

// savedManifest returns the only manifest on a machine's disk.
func (m *machine) savedManifest(t *testing.T) *wire.Manifest {
	t.Helper()
	var row wire.Holding
	err := copyStorage{m.disk}.saved(func(value []byte) error { return proto.Unmarshal(value, &row) })
	if err != nil || row.GetManifest() == nil {
		t.Fatalf("%s has saved no manifest: %v", m, err)
	}
	return row.GetManifest()
}

// Two late messages make the publisher list the file again, after which no inventory overrules its holder.
func TestAVoidWithdrawalStaysIfTheNextInventoryListsItsFile(t *testing.T) {
	forgetful(t, func(w *world, u *users) {
		m := w.machines[0]
		restart := func() {
			w.pass(2 * time.Second)
			m.crash(false)
			m.start()
			w.pass(2 * time.Second)
		}
		root := u.putNew(m, "doc", 2)
		manifest, holder := m.savedManifest(t), w.machines[w.holders(root)[1]]
		restart() // so that no stretch has the number after the manifest's
		holder.crash(true)
		u.remove(m.process, "doc")
		for deadline := w.now() + time.Minute; m.disk.hasManifest(root, m.id()) && w.now() < deadline; {
			w.pass(tick)
		}
		withdrawal := m.savedManifest(t)
		w.pass(2 * forgetTime)
		if m.process.peer.Copies.Standing(root, m.id()).Known {
			t.Fatal("the withdrawal has not been forgotten")
		}

		sender := w.machines[holder.number%(len(w.machines)-1)+1] // neither of those two
		for i, late := range []*wire.Manifest{manifest, withdrawal} {
			request := &wire.CopyRequest{Holdings: []*wire.Holding{{Manifest: late}}}
			message := &wire.Copies{Call: uint64(i + 1), Body: &wire.Copies_Request{Request: request}}
			m.process.handle(sender.process.env.Self, &wire.Envelope{Body: &wire.Envelope_Copies{Copies: message}})
		}
		restart() // which sweeps by the last inventory, before the next is signed
		w.pass(forgetTime)
		holder.start()
	})
}

func TestAFileThatARestoredPublisherKnowsOnlyByNameOutlastsThatName(t *testing.T) {
	forgetful(t, func(w *world, u *users) {
		m := w.machines[1]
		root := u.putNew(m, "doc", 2)
		u.churn(m, "first") // so that an inventory lists it
		m.crash(false)
		m.replaceDisk(emptyContents())
		last := w.machines[w.holders(root)[0]]
		last.crash(true)
		m.start()
		w.pass(2 * mergeTime)
		u.putContent(m.process, &change{name: "doc", root: u.newContent(), copies: 1})
		u.awaitCommands()
		u.churn(m, "second")
		last.start()
		w.pass(forgetTime)
		if holders := w.holders(root); len(holders) != 2 {
			t.Errorf("peers %v have the older version, want two", holders)
		}
	})
}
