//go:build linux

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

// simulate runs peerctl sim with no daemon, on a small workload.
func simulate(t *testing.T, scenario string, flags ...string) outcome {
	t.Helper()
	args := append([]string{"sim", scenario, "--data", t.TempDir(), "--files", "20", "--copies", "2", "--searches", "300"}, flags...)
	return run(t, exec.CommandContext(t.Context(), binaries.Peerctl, args...))
}

func TestSimPrintsTablesJSONAndPlots(t *testing.T) {
	t.Parallel()
	for scenario, c := range map[string]struct{ only, fields []string }{
		"history":    {[]string{"path", "balanced"}, []string{"slope", "read_slope", "write_slope", "late_hops", "writes"}},
		"thermal":    {[]string{"thermal:lambda=5", "balanced"}, []string{"spread", "hops_at"}},
		"forwarding": {[]string{"random", "guided"}, []string{"high_replicas", "low_replicas", "high_reads", "low_reads"}},
	} {
		svg := filepath.Join(t.TempDir(), "plot.svg")
		flags := []string{"--peers", "100", "--runs", "2", "--only", c.only[0], "--only", c.only[1], "--json"}
		first := simulate(t, scenario, append(flags, "--svg", svg)...).want(0, "1/2", "2/2")
		rows := first.objects(append(c.fields, "variant", "hops", "hit_ratio", "routing_messages", "gossip_bytes")...)
		if len(rows) != 2 || rows[0]["variant"] != c.only[0] || rows[1]["forward"] != "guided" {
			t.Errorf("%s: %v", scenario, rows)
		}
		if simulate(t, scenario, flags...).want(0).stdout != first.stdout || simulate(t, scenario, append(flags, "--seed", "7")...).want(0).stdout == first.stdout {
			t.Errorf("%s does not follow its seed", scenario)
		}
		if plot, err := os.ReadFile(svg); err != nil || !strings.Contains(string(plot), "<svg") || !strings.Contains(string(plot), c.only[1]) {
			t.Errorf("%s: the plot: %v\n%.200s", scenario, err, plot)
		}
	}
	table := simulate(t, "history", "--peers", "100", "--only", "path").want(0, "In brackets").stdout
	if !strings.HasPrefix(table, "VARIANT") || !strings.Contains(table, "(3.95)") {
		t.Errorf("the table:\n%s", table)
	}
}

func TestSimReadsAnEdgeListAndExplainsMistakes(t *testing.T) {
	t.Parallel()
	dir := testkit.Folder(t, map[string]string{"links.csv": "from,to\r\n1,20\r\n20,300\r\n300,20\r\n7,8\r\n", "bad.txt": "0 1\n\n1 x\n"})
	links := filepath.Join(dir, "links.csv")
	simulate(t, "history", "--only", "path", "--topology", links).want(0, "5 peers and 3 links", "2 parts")
	for phrase, flags := range map[string][]string{
		"line 3":                 {"--topology", filepath.Join(dir, "bad.txt")},
		"glp, ba and random":     {"--topology", "ring"},
		"leave --peers out":      {"--topology", links, "--peers", "9"},
		"path-random:p=0..1":     {"--only", "best"},
		"high-degree:fade=":      {"--forward", "flood"},
		"churn must be from 0":   {"--churn", "5"},
		"fifo or lru":            {"--eviction", "random"},
		"cannot be full":         {"--full", "--capacity", "0"},
		"is a folder":            {"--svg", dir},
		"there is no folder":     {"--svg", filepath.Join(dir, "none", "plot.svg")},
		"file that ends in .svg": {"--svg", filepath.Join(dir, "plot.png")},
	} {
		if out := simulate(t, "history", flags...).want(2, phrase).stdout; out != "" {
			t.Errorf("%q printed %s", flags, out)
		}
	}
}

func TestSimFaultsReplaysASeedAndRefusesOddFlags(t *testing.T) {
	t.Parallel()
	faults := func(args ...string) *exec.Cmd {
		return exec.Command(binaries.Peerctl, append([]string{"sim", "faults"}, args...)...)
	}
	first, second := run(t, faults("--seed", "3", "--trace")).want(0), run(t, faults("--seed", "3", "--trace")).want(0)
	if first.stderr != second.stderr || first.stdout != second.stdout || !strings.Contains(first.stderr, "the faults have stopped") {
		t.Errorf("two traces of %d and %d bytes differ, or are cut short", len(first.stderr), len(second.stderr))
	}
	if lines := run(t, faults("--runs", "2", "--json")).want(0).objects("runs", "failed", "puts"); len(lines) != 1 || lines[0]["runs"] != 2.0 {
		t.Errorf("the summary is %v", lines)
	}
	for _, odd := range [][]string{{"--faults="}, {"--faults", "flood"}, {"--peers", "2"}, {"--runs", "0"}, {"--duration", "2d"}} {
		run(t, faults(odd...)).want(2, strings.TrimSuffix(odd[0], "="))
	}
}
