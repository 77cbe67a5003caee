package node_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/proto"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
	"peerd/protocol/wire"
	"peerd/store"
)

// trio starts three peers that keep their addresses. The last is the one to restore.
func trio(t *testing.T) []*peer {
	peers := []*peer{start(t, "listen", testkit.ReservedAddr(t), "ring-step", "500ms")}
	for range 2 {
		peers = append(peers, start(t, "listen", testkit.ReservedAddr(t), "ring-step", "500ms", "join", peers[0].invite()))
	}
	awaitOverlay(t, peers, 2)
	return peers
}

// copyOfData returns a new data folder with some entries of a stopped peer's, or with "." all.
func (p *peer) copyOfData(entries ...string) string {
	p.t.Helper()
	dir := p.t.TempDir()
	for _, entry := range entries {
		testkit.Check(p.t, exec.Command("cp", "-a", p.cfg.Data+string(os.PathSeparator)+entry, dir).Run())
	}
	return dir
}

// editLedger writes rows to a stopped peer's table of published names.
func (p *peer) editLedger(edit func(*store.Store) []store.Row) {
	p.t.Helper()
	s, err := store.Open(filepath.Join(p.cfg.Data, "store"), store.Options{Capacity: p.cfg.Capacity})
	testkit.Check(p.t, err)
	testkit.Check(p.t, errors.Join(s.Table("published").Write(edit(s)...), s.Close()))
}

// visitFuture leaves a stopped peer as a clock that was a century ahead would.
func (p *peer) visitFuture() {
	future := uint64(time.Now().AddDate(100, 0, 0).UnixMicro())
	p.editLedger(func(*store.Store) []store.Row {
		return []store.Row{{Key: []byte("s"), Value: binary.AppendUvarint(nil, future)}}
	})
}

func (p *peer) awaitContent(name, want string) {
	p.t.Helper()
	testkit.Eventually(p.t, func() error {
		got, err := p.read(name)
		if err == nil && got != want {
			err = fmt.Errorf("%q holds %q, want %q", name, got, want)
		}
		return err
	})
}

func (p *peer) awaitNames(want string) {
	p.t.Helper()
	testkit.Eventually(p.t, func() error {
		if got, _ := p.listed(allNames); strings.Join(got, " ") != want {
			return fmt.Errorf("the names are %q, want %q", got, want)
		}
		return nil
	})
}

func awaitNothingKept(t *testing.T, peers []*peer) {
	t.Helper()
	testkit.Eventually(t, func() error {
		if i := slices.IndexFunc(peers, func(p *peer) bool { return p.status().KeptBytes > 0 }); i >= 0 {
			files, _ := peers[i].Files(t.Context())
			return fmt.Errorf("peer %d keeps %+v", i, files)
		}
		return nil
	})
}

func TestAPeerRestoredFromItsKeysRemovesAndReplacesWhatItPublished(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	p := peers[2]
	p.putNamed("doc", "doc", control.PutOptions{})
	p.putNamed("alias", "doc", control.PutOptions{})
	old := p.putNamed("db", "old", control.PutOptions{})
	byCID := p.putNamed("by-cid", "by its CID", control.PutOptions{})
	single := p.putNamed("single", "lost with the disk", control.PutOptions{Copies: 1})
	p.putTree(map[string]string{"a": "a", "b/c": "c"}, control.PutOptions{})
	p.stop()
	p.cfg.Data = p.copyOfData("identity.key", "swarm.key")
	p.run()
	awaitOverlay(t, peers, 2)

	if removal := p.remove("doc"); removal.NeededBy != "alias" {
		t.Errorf("with a second name: %+v", removal)
	}
	if result := p.putNamed("db", "new", control.PutOptions{Replace: true}); result.Previous != old.CID || !result.Released {
		t.Errorf("replacing: %+v", result)
	}
	for _, ref := range []string{"alias", byCID.CID, single.CID, "folder", "db"} {
		p.remove(ref)
	}
	peers[0].wantListed(allNames, "")
	awaitNothingKept(t, peers)
}

func TestAPeerRestoredFromAnOlderBackupLearnsWhatCameLater(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	p := peers[2]
	p.putNamed("doc", "first", control.PutOptions{})
	p.putNamed("gone", "removed later", control.PutOptions{})
	p.putTree(map[string]string{"a": "a", "b": "b"}, control.PutOptions{})
	p.stop()
	backup := p.copyOfData(".")
	p.run()
	awaitOverlay(t, peers, 2)
	p.putNamed("doc", "second", control.PutOptions{Replace: true})
	p.remove("gone")
	p.putTree(map[string]string{"b": "b2", "c": "c"}, control.PutOptions{Replace: true})
	p.stop()
	p.cfg.Data = backup
	p.run()

	p.wantContent("doc", "second")
	wantFailure[string](t, control.NotFound)(p.read("gone"))
	p.wantContent("folder/b", "b2")
	peers[0].wantListed(allNames, "doc folder folder/b folder/c")
	p.remove("doc")
	p.remove("folder")
	peers[0].wantListed(allNames, "")
	awaitNothingKept(t, peers)
}

func TestChangesTakeEffectAfterARestoreUnderAnEarlierClock(t *testing.T) {
	t.Parallel()
	for _, alone := range []bool{false, true} {
		t.Run(fmt.Sprint("alone=", alone), func(t *testing.T) {
			t.Parallel()
			peers := trio(t)
			p := peers[2]
			p.putNamed("doomed", "doomed", control.PutOptions{})
			p.stop()
			backup := p.copyOfData(".")
			p.visitFuture()
			p.run()
			awaitOverlay(t, peers, 2)
			p.putNamed("doc", "from the future", control.PutOptions{})
			p.putNamed("doomed", "doomed", control.PutOptions{Tags: []string{"again"}})
			p.putNamed("removed", "removed in the future", control.PutOptions{Copies: 1})
			p.remove("removed")
			p.stop()
			p.cfg.Data = backup
			if alone {
				peers[0].stop()
				peers[1].stop()
			}
			p.run()
			for _, name := range []string{"doc", "removed"} {
				_, err := p.PutReader(t.Context(), strings.NewReader("present"), control.PutOptions{Name: name})
				testkit.Check(t, err)
			}
			p.remove("doomed")
			if alone {
				peers[0].run()
				peers[1].run()
				peers[0].awaitContent("doc", "present")
				peers[0].awaitNames("doc removed")
				testkit.Eventually(t, func() error { // the names can be there before the roll call has vouched for them
					_, err := peers[0].listed(allNames)
					return err
				})
			}
			peers[0].wantContent("doc", "present")
			peers[0].wantListed(allNames, "doc removed")
		})
	}
}

func TestAPutThatACrashInterruptedIsAbsentOrFinished(t *testing.T) {
	t.Parallel()
	p := start(t)
	pinned := p.put(1, 100)
	absent := p.put(2, 100)
	p.remove(absent.cid)
	p.stop()
	p.editLedger(func(*store.Store) (rows []store.Row) {
		for name, f := range map[string]file{"pinned": pinned, "absent": absent} {
			root := cid.MustParse(f.cid)
			intent, err := proto.Marshal(&wire.Publication{Record: &wire.Record{Name: name, Cid: root.Bytes(), Size: 100, Copies: 3}})
			testkit.Check(t, err)
			rows = append(rows, store.Row{Key: []byte("i" + root.KeyString() + name), Value: intent})
		}
		return rows
	})
	p.run()
	p.awaitNames("pinned")
	p.awaitMetric("peerd_files_short_of_copies", 1)
}

func TestHoldersRestoreLostNamesWithoutThePublisher(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	p := peers[2]
	p.putNamed("kept", "kept", control.PutOptions{})
	p.putNamed("removed", "kept", control.PutOptions{})
	p.putNamed("moved", "superseded", control.PutOptions{})
	p.putNamed("moved", "only at the publisher", control.PutOptions{Copies: 1})
	p.remove("removed")
	p.putTree(map[string]string{"dropped": "a"}, control.PutOptions{})
	p.putTree(map[string]string{"entry": "b"}, control.PutOptions{})
	p.remove(p.putNamed("last", "its withdrawal comes after all else", control.PutOptions{}).CID)
	p.stop()
	for _, holder := range peers[:2] {
		holder.stop()
	}
	for _, holder := range peers[:2] {
		holder.editLedger(func(s *store.Store) []store.Row {
			for _, name := range []string{"names", "keywords"} {
				var rows []store.Row
				testkit.Check(t, s.Table(name).Scan(nil, func(r store.Row) bool {
					if len(r.Key) > 0 && r.Key[0] != 0xff { // the peer's place on the ring stays
						rows = append(rows, store.Row{Key: slices.Clone(r.Key)})
					}
					return true
				}))
				testkit.Check(t, s.Table(name).Write(rows...))
			}
			return nil
		})
		holder.run()
	}
	peers[0].awaitNames("folder folder/entry kept")
	peers[1].wantContent("kept", "kept")
}

func TestAGetByNameSaysWhenItMayNotBeTheLatestVersion(t *testing.T) {
	t.Parallel()
	peers := trio(t)
	p := peers[2]
	_, err := p.Put(t.Context(), testkit.File(t, 1, 100), control.PutOptions{Name: "doc"})
	testkit.Check(t, err)
	mayBeOutdated := func() bool {
		result, err := p.GetTo(t.Context(), "doc", io.Discard, control.GetOptions{})
		testkit.Check(t, err)
		return result.MayBeOutdated
	}
	if mayBeOutdated() {
		t.Error("it doubts a name while all peers answer")
	}
	for _, each := range slices.Backward(peers) {
		each.stop()
	}
	p.run()
	if !mayBeOutdated() {
		t.Error("a peer that starts alone vouches for a name")
	}
}
