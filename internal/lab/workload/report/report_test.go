package report

import (
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/internal/lab/workload"
)

func TestAPageKeepsTextAsTextAndCopesWithNoSuccess(t *testing.T) {
	const hostile = "<script>alert(1)</script>"
	failed := workload.Result{Policy: hostile, Peers: make([]workload.Peer, 2), Gets: workload.Requests{Count: 1, Failed: 1, Errors: []string{hostile}}}
	failed.Testbed.Topology = hostile
	nearly := workload.Result{
		Peers: []workload.Peer{{Degree: 1, Reads: 4}, {Degree: 1}}, Gets: workload.Requests{Count: 100_000, Failed: 1, Latencies: []float64{0, 3}},
		Balance: workload.Balance{BusiestLoad: 4}, Predicted: &workload.Balance{BusiestLoad: 5},
	}
	for want, results := range map[string][]workload.Result{"1 gets failed": {failed}, "99.99%": {failed, nearly}, "4 (5)": {nearly}} {
		var page strings.Builder
		testkit.Check(t, HTML(&page, results))
		if got := page.String(); strings.Contains(got, "<script") || strings.Contains(got, "ZgotmplZ") || strings.Contains(got, "://") || !strings.Contains(got, want) {
			t.Errorf("want %q, no script and no link in %.3000s", want, got)
		}
	}
}
