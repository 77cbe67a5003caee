package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestSimIndex(t *testing.T) {
	p := newCluster(t).New()
	plot := filepath.Join(t.TempDir(), "load.svg")
	args := []string{"sim", "index", "--peers", "40", "--keywords", "5", "--queries", "200", "--hot", "40", "--chain", "8", "--shed", "80"}
	rows := ctl(t, p, append(args, "--json", "--svg", plot)...).want(0).objects("variant", "load_cut", "deviation", "max_load", "replicas")
	svg, err := os.ReadFile(plot)
	if testkit.Check(t, err); len(rows) != 6 || !strings.Contains(string(svg), "pcache") {
		t.Errorf("%v, and a plot of %d bytes", rows, len(svg))
	}
	if table := ctl(t, p, append(args, "--only", "ALL")...).want(0).stdout; strings.Count(table, "\n") != 2 || !strings.Contains(table, "MAX LOAD") {
		t.Error(table)
	}
	ctl(t, p, "sim", "index", "--only", "best").want(2, "unknown variant", "pcache")
	ctl(t, p, "sim", "index", "--peers", "1").want(2, "--peers")
}
