package node_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/internal/local"
	"peerd/internal/tree"
	"peerd/node/control"
)

func TestReplaceKeepsTheOldContentWhileTheNewIsLessSafe(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 3)
	a, replace := peers[0], control.PutOptions{Replace: true}
	old := a.putNamed("db", "monday", replace)
	peers[1].set("capacity", "0")
	peers[2].set("capacity", "0")
	short := a.putNamed("db", "tuesday", replace)
	if short.Released || !strings.Contains(short.KeptBecause, "1 of its 3") || len(ofKind(peers, file{cid: old.CID}, "pinned", "copy")) != 3 {
		t.Errorf("with fewer copies than the old: %+v", short)
	}
	if same := a.putNamed("db", "wednesday", replace); !same.Released {
		t.Errorf("with as few copies as the old: %+v", same)
	}
}

func TestOverlappingReplacementsAllSucceedAndLeaveOneVersion(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 3)
	a, replace := peers[0], control.PutOptions{Name: "race", Replace: true}
	versions := []string{a.putNamed("race", "first", replace).CID}
	results := make([]control.PutResult, 12)
	var puts sync.WaitGroup
	for i := range results {
		puts.Go(func() {
			var err error
			results[i], err = a.PutReader(t.Context(), bytes.NewReader(testkit.Bytes(uint64(i), 200<<10)), replace)
			if err != nil {
				t.Errorf("put %d: %v", i, err)
			}
		})
	}
	puts.Wait()
	superseded := 0
	for _, r := range results {
		versions = append(versions, r.CID)
		if !r.Released || r.Copies != 3 || r.SupersededBy == r.CID {
			t.Fatalf("a put did not replace its predecessor safely: %+v", r)
		}
		if r.SupersededBy != "" {
			superseded++
		}
	}
	if superseded == 0 || superseded == len(results) {
		t.Errorf("%d of %d puts say that a later one replaced them", superseded, len(results))
	}
	last := a.remove("race")
	if !last.Released {
		t.Errorf("the last version: %+v", last)
	}
	for _, version := range versions {
		awaitKind(t, peers, file{cid: version}, 0, "pinned", "copy")
	}
}

func TestContentKeepsTheMostCopiesThatAnyPutAskedFor(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 3)
	a := peers[0]
	g := file{cid: a.putNamed("archive/g", "g", control.PutOptions{}).CID}
	if scratch := a.putNamed("scratch/g", "g", control.PutOptions{Copies: 1}); scratch.Wanted != 3 {
		t.Errorf("under a second name: %+v", scratch)
	}
	a.remove("scratch/g")
	if got := len(ofKind(peers, g, "pinned", "copy")); got != 3 {
		t.Errorf("%d copies are left for the first name", got)
	}
	a.putNamed("", "g", control.PutOptions{Copies: 2})
	if removal := a.remove("archive/g"); removal.Released || removal.KeptBecause == "" {
		t.Errorf("with a put that had no name: %+v", removal)
	}
	awaitKind(t, peers, g, 2, "pinned", "copy")
	a.remove(g.cid)
	awaitKind(t, peers, g, 0, "pinned", "copy")
}

func TestUnpinHandsOverTheOnlyCopyOfANamedFile(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 2)
	f := file{cid: peers[0].putNamed("only", "one copy", control.PutOptions{Copies: 1}).CID}
	_, err := peers[0].Unpin(t.Context(), "only")
	if testkit.Check(t, err); peers[0].kind(f) != "cache" || peers[1].kind(f) != "copy" {
		t.Errorf("it is held as %q and %q", peers[0].kind(f), peers[1].kind(f))
	}
}

// sendPut sends the whole request of a put, and leaves the answer to the caller.
func (p *peer) sendPut(query, content, trailer string) net.Conn {
	p.t.Helper()
	var body bytes.Buffer
	encoder := tree.NewEncoder(&body)
	testkit.Check(p.t, encoder.File("", tree.Meta{}, strings.NewReader(content)))
	testkit.Check(p.t, encoder.Flush())
	conn, err := local.Dial(p.t.Context(), p.cfg.Data)
	testkit.Check(p.t, err)
	const request = "POST /v1/put?%s HTTP/1.1\r\nHost: peerd\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n%s\r\n"
	_, err = fmt.Fprintf(conn, request, query, body.Len(), body.Bytes(), trailer)
	testkit.Check(p.t, err)
	return conn
}

func TestAPutWhoseBodyHasEndedIsFinishedWithoutItsClient(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 3)
	old := peers[0].putNamed("db", "old", control.PutOptions{})
	testkit.Check(t, peers[0].sendPut("name=db&replace=true", "new", "").Close())
	awaitKind(t, peers, file{cid: old.CID}, 0, "pinned", "copy")
	peers[1].wantContent("db", "new")
	entries, err := peers[2].list(allNames)
	testkit.Check(t, err)
	awaitKind(t, peers, file{cid: entries[0].CID}, 3, "pinned", "copy")
}

func TestATrailerKeepsThePreviousContent(t *testing.T) {
	t.Parallel()
	p := start(t)
	old := p.putNamed("db", "old", control.PutOptions{})
	conn := p.sendPut("name=db&replace=true", "torn", "Peerd-Keep-Previous: true\r\n")
	defer conn.Close()
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testkit.Check(t, err)
	defer response.Body.Close()
	var result control.PutResult
	testkit.Check(t, json.NewDecoder(response.Body).Decode(&result))
	if result.Released || result.KeptBecause == "" || p.kind(file{cid: old.CID}) != "pinned" {
		t.Errorf("got %+v", result)
	}
}

func TestARemovalThatRacesAPutOfTheSameContentLeavesItsNameWhole(t *testing.T) {
	t.Parallel()
	p := start(t)
	for round := range 20 {
		content := fmt.Sprint("round ", round)
		f := file{cid: p.putNamed("going", content, control.PutOptions{}).CID}
		var removing sync.WaitGroup
		removing.Go(func() {
			if _, err := p.Remove(t.Context(), "going"); err != nil {
				t.Error(err)
			}
		})
		p.putNamed("coming", content, control.PutOptions{})
		removing.Wait()
		if p.kind(f) != "pinned" || p.status().ShortFiles != round+1 {
			t.Fatalf("round %d: it is held as %q, and %d files have manifests", round, p.kind(f), p.status().ShortFiles)
		}
	}
}

func TestLeaveRefusesNewPutsAndHandsOverThoseUnderWay(t *testing.T) {
	t.Parallel()
	peers := acquainted(t, 2)
	p, other := peers[0], peers[1].put(1, 100)
	input, feed := io.Pipe()
	var work sync.WaitGroup
	var slow control.PutResult
	work.Go(func() {
		var err error
		if slow, err = p.PutReader(t.Context(), input, control.PutOptions{Name: "slow", Copies: 1}); err != nil {
			t.Error(err)
		}
	})
	_, err := feed.Write(testkit.Bytes(2, 16<<20)) // more than any buffer holds, so the daemon has begun
	testkit.Check(t, err)
	work.Go(func() {
		if d, err := p.Leave(t.Context(), nil); err != nil || !d.Left {
			t.Errorf("leave: %+v, %v", d, err)
		}
	})
	acknowledged := []string{}
	for err == nil {
		var result control.PutResult
		result, err = p.PutReader(t.Context(), strings.NewReader(fmt.Sprint(len(acknowledged))), control.PutOptions{Copies: 1})
		if err == nil {
			acknowledged = append(acknowledged, result.CID)
		}
	}
	wantFailure[string](t, control.Failed, "leaving")("", err)
	wantFailure[control.GetResult](t, control.Failed, "leaving")(p.Pin(t.Context(), other.cid, control.GetOptions{}))
	wantFailure[[]control.PutResult](t, control.Failed, "leaving")(p.Import(t.Context(), strings.NewReader("x"), 0, control.PutOptions{}))
	testkit.Check(t, feed.Close())
	work.Wait()
	p.stop()
	for _, cid := range append(acknowledged, slow.CID) {
		if peers[1].kind(file{cid: cid}) != "copy" {
			t.Errorf("%s was abandoned", cid)
		}
	}
	peers[1].wantListed(allNames, "slow")
}
