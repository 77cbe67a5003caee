package faults

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

const checkout = "../../.."

// bug is a change to the daemon's source that some seed must catch. It is compiled
// in through an overlay, so the daemon has no switch for it.
type bug struct {
	name, file, right, wrong string
	breaks                   Invariant
	// faults, if set, narrows the kinds for a bug that few seeds would meet otherwise.
	faults string
}

var plantedBugs = []bug{
	{
		name: "a holder releases its copy whatever the others answer", breaks: Durable,
		file: "protocol/copies/release.go", right: "if !policy.MayRelease(answers, h.wanted()) {", wrong: "if false {",
	},
	{
		name: "a copy counts as whole before it has been fetched", breaks: Durable,
		file: "protocol/copies/holding.go", right: "case !m.stored(h, f):", wrong: "case !m.stored(h, f) && h.take == nil:",
	},
	{
		name: "a removal withdraws content that another name needs", breaks: Durable,
		file: "internal/usecase/claims.go", right: "case c.copies == 0:", wrong: "case true:",
	},
	{
		name: "put --keep keeps one version too few", breaks: Durable,
		file: "internal/usecase/versions.go", right: "min(u.put.Keep-1, len(older))", wrong: "min(max(u.put.Keep-2, 0), len(older))",
	},
	{
		name: "a version's content goes with another name", breaks: KeepsVersions,
		file: "internal/usecase/claims.go", right: "c.copies = max(c.copies, min(v.Copies, wire.MaxCopies), 1)", wrong: "_ = v",
	},
	{
		name: "a version that was pruned stays in the list", breaks: KeepsVersions,
		file: "internal/names/versions.go", right: "e.add(v.key(), nil)", wrong: "",
	},
	{
		name: "a restored peer does not learn its versions again", breaks: KeepsVersions, faults: "lost-disk,clock,reordering",
		file: "internal/usecase/leftovers.go", right: "len(former) > 0", wrong: "false",
	},
	{
		name: "the ring lets an older record replace a tombstone", breaks: StaysRemoved,
		file: "protocol/catalog/records.go", right: "return cmp.Or(cmp.Compare(h.sequence, other.sequence),",
		wrong: "return h.live && !other.live || cmp.Or(cmp.Compare(h.sequence, other.sequence),",
	},
	{
		name: "tombstones are deleted, but what they removed is not void", breaks: StaysRemoved,
		file: "internal/names/subjects.go", right: "if inv == nil || len(e.GetPrefix()) == 0 {",
		wrong: "if Live(r) {\nreturn false\n}\nif inv == nil || len(e.GetPrefix()) == 0 {",
	},
	{
		name: "withdrawals are deleted, but what they withdrew is not void", breaks: StaysRemoved,
		file: "protocol/copies/void.go", right: "exempt := h.isPart() ||", wrong: "exempt := !h.withdrawn() || h.isPart() ||",
	},
	{
		name: "a listing passes as whole although part of the ring is away", breaks: Current,
		file: "internal/names/list.go", right: "return l.whole, err", wrong: "return true, err",
	},
	{
		name: "a holder that has lost its copy is still counted on", breaks: Converges,
		file: "protocol/copies/merge.go", right: "m.removeHolder(h, from)\n\tcase state == unasked", wrong: "\tcase state == unasked",
	},
	{
		name: "parts: a copy under a lease counts as committed", breaks: Durable,
		file: "protocol/copies/upload.go", right: "m.doubtHolders(part)", wrong: "",
	},
	{
		name: "parts: a lease never runs out", breaks: LeavesNothing,
		file: "protocol/copies/split.go", right: "func() { m.expire(h) }", wrong: "func() {}",
	},
	{
		name: "parts: a shared part is deleted with its first file", breaks: Durable,
		file: "protocol/copies/release.go", right: "case m.copyNeeded(h):", wrong: "case m.copyNeeded(h) && !h.isPart():",
	},
	{
		name: "parts: a restart does not take back a commit that has no name", breaks: LeavesNothing,
		file: "internal/usecase/parts.go", right: "return rollBack, p.ledger.Save(t, row)", wrong: "return rollBack, nil",
	},
	{
		name: "parts: an unpin lets go of parts that no other peer has", breaks: Durable,
		file: "protocol/copies/unpin.go", right: "if countStaying(answers) > 0 {", wrong: "if h.isPart() || countStaying(answers) > 0 {",
	},
}

// plant returns the overlay that has the bug.
func (b bug) plant(t *testing.T) string {
	path, err := filepath.Abs(filepath.Join(checkout, b.file))
	testkit.Check(t, err)
	source, err := os.ReadFile(path)
	testkit.Check(t, err)
	if n := strings.Count(string(source), b.right); n != 1 {
		t.Fatalf("%s has %q %d times, so the bug needs a new place", b.file, b.right, n)
	}
	dir := t.TempDir()
	planted, overlay := filepath.Join(dir, "planted.go"), filepath.Join(dir, "overlay.json")
	testkit.Check(t, os.WriteFile(planted, []byte(strings.Replace(string(source), b.right, b.wrong, 1)), 0o600))
	testkit.Check(t, os.WriteFile(overlay, fmt.Appendf(nil, `{"Replace": {%q: %q}}`, path, planted), 0o600))
	return overlay
}

func TestPlantedBugsAreCaught(t *testing.T) {
	for _, b := range plantedBugs {
		t.Run(b.name, func(t *testing.T) {
			overlay := b.plant(t)
			if os.Getenv("PEERD_LONG") == "" {
				t.Skip("it still fits the source; building and hunting it needs PEERD_LONG=1")
			}
			hunt := exec.CommandContext(t.Context(), "go", "run", "-overlay", overlay, "peerd/cmd/peerctl", "sim", "faults", "--json", "--runs", "1000")
			if b.faults != "" {
				hunt.Args = append(hunt.Args, "--faults", b.faults)
			}
			var stderr bytes.Buffer
			hunt.Stderr = &stderr
			out, err := hunt.Output()
			var first Result
			_ = json.NewDecoder(bytes.NewReader(out)).Decode(&first) // without a violation it fails below
			if err == nil || first.Violation == nil || first.Violation.Invariant != b.breaks {
				t.Fatalf("want a violation of %s, got %v:\n%s%s", b.breaks, err, out, &stderr)
			}
			t.Logf("caught by seed %d: %v", first.Seed, first.Violation)
		})
	}
}
