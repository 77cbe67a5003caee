package e2e

import (
	"maps"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

// helpers are small, and import nothing of ours but each other.
var helpers = []string{"internal/text", "internal/disk", "internal/bufpool", "internal/loan", "internal/tree", "internal/version", "internal/local", "internal/cli", "internal/loop", "internal/fileref", "internal/part"}

// logic is what the daemon and the simulator share above the protocols. It runs
// inside the event loop, so it needs no lock, and must reach the world only through its Env.
var logic = []string{"internal/ringset", "internal/task", "internal/inventory", "internal/names", "internal/usecase"}

// mayImport lists, for each layer, what it may import of ours beside itself.
var mayImport = map[string][]string{
	"policy":             nil,
	"store":              helpers,
	"protocol":           {"policy", "internal/bufpool", "internal/loop", "internal/part"},
	"node":               append([]string{"policy", "protocol", "store"}, slices.Concat(logic, helpers)...),
	"internal/ringset":   {"protocol"},
	"internal/task":      {"protocol"},
	"internal/inventory": {"protocol", "internal/task"},
	"internal/names":     append([]string{"protocol", "internal/inventory", "internal/ringset", "internal/task"}, helpers...),
	"internal/usecase":   append([]string{"protocol", "policy"}, slices.Concat(logic, helpers)...),
	"cmd":                {"node", "deploy", "internal"},
	"deploy":             append([]string{"node/control", "internal/lab/topology"}, helpers...),
	"internal/lab/sim":   append([]string{"protocol", "policy", "internal/lab/topology"}, slices.Concat(logic, helpers)...),
	// The same code runs in the daemon and under faults only as long as the simulator has no copy of its own.
	"internal/lab/faults": append([]string{"protocol", "policy", "internal/lab/sim/memnet"}, slices.Concat(logic, helpers)...),
}

// lab may import anything, and the daemon none of it.
var lab = []string{"internal/lab", "internal/demo", "internal/e2e"}

func TestTheDaemonImportsNothingOfTheLab(t *testing.T) {
	out, err := exec.Command("go", "list", "-deps", "peerd/cmd/peerd").Output()
	testkit.Check(t, err)
	packages := strings.Fields(string(out))
	if !slices.Contains(packages, "peerd/node") {
		t.Fatalf("the daemon's imports lack the peer itself:\n%s", out)
	}
	for _, pkg := range packages {
		if slices.ContainsFunc(lab, func(layer string) bool { return within(pkg, "peerd/"+layer) }) {
			t.Errorf("the daemon imports %s", pkg)
		}
	}
}

func within(pkg, layer string) bool { return pkg == layer || strings.HasPrefix(pkg, layer+"/") }

func TestImportsPointOneWay(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "peerd/...").Output()
	testkit.Check(t, err)
	rules := maps.Clone(mayImport)
	for _, helper := range helpers {
		rules[helper] = helpers
	}
	checked := 0
	for line := range strings.Lines(string(out)) {
		fields := strings.Fields(line)
		layers := slices.AppendSeq(slices.Clone(lab), maps.Keys(rules))
		if !slices.ContainsFunc(layers, func(layer string) bool { return within(fields[0], "peerd/"+layer) }) {
			t.Errorf("%s belongs to no layer; add it to one in this test", fields[0])
		}
		for layer, allowed := range rules {
			if !within(fields[0], "peerd/"+layer) {
				continue
			}
			for _, imported := range fields[1:] {
				ours, ok := strings.CutPrefix(imported, "peerd/")
				checked++
				if ok && !within(ours, layer) && !slices.ContainsFunc(allowed, func(a string) bool { return within(ours, a) }) {
					t.Errorf("%s may not import %s", fields[0], imported)
				}
				if slices.Contains(logic, layer) && slices.Contains([]string{"os", "net", "sync", "sync/atomic", "crypto/rand"}, imported) {
					t.Errorf("%s must replay from a seed, but imports %s", fields[0], imported)
				}
				if layer == "policy" && slices.Contains([]string{"os", "io", "net", "time"}, imported) {
					t.Errorf("%s must stay free of I/O and clocks, but imports %s", fields[0], imported)
				}
			}
		}
	}
	if checked == 0 {
		t.Fatalf("no imports in:\n%s", out)
	}
}
