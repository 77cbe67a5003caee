//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestAlertRulesFireWhenTheyShould(t *testing.T) {
	testkit.Need(t, "promtool")
	t.Parallel()
	dir := checkout + "/deploy/prometheus"
	succeed(t, dir, "promtool", "test", "rules", "alerts_test.yml")
	tests := succeed(t, dir, "cat", "alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(succeed(t, dir, "cat", "alerts.yml"), -1) {
		if !strings.Contains(tests, "alertname: "+alert[1]+"\n") {
			t.Errorf("%s has no test", alert[1])
		}
	}
}

func TestTheDashboardsQueriesOnALivePrometheus(t *testing.T) {
	slow(t)
	testkit.Need(t, "prometheus")
	t.Parallel()
	b := newBed(t)
	up := b.run("up", "--json", "--driver", "process", "--peers", "3").want(0)
	b.run("run", "--files", "5", "--gets", "30", "--searches", "5", "--copies", "1").want(0)
	checkMonitoring(t, fmt.Sprint(up.objects("prometheus")[0]["prometheus"]), 3)
	b.run("down").want(0)
	b.wantGone()
}

func askPrometheus[T any](t *testing.T, address string) T {
	t.Helper()
	var answer struct {
		Status string
		Data   T
	}
	if _, body := testkit.Fetch(t, address); json.Unmarshal([]byte(body), &answer) != nil || answer.Status != "success" {
		t.Fatalf("%s: %s", address, body)
	}
	return answer.Data
}

// checkMonitoring wants every peer scraped, data for each of the dashboard's
// queries, and every metric that an alert names.
func checkMonitoring(t *testing.T, prometheus string, peers int) {
	awaitSeries := func(query string) {
		t.Helper()
		testkit.Eventually(t, func() error {
			if len(askPrometheus[struct{ Result []json.RawMessage }](t, prometheus+"/api/v1/query?query="+url.QueryEscape(query)).Result) == 0 {
				return fmt.Errorf("no data for %s", query)
			}
			return nil
		})
	}
	awaitSeries(fmt.Sprintf(`sum(up{job="peerd"}) == %d`, peers))

	var dashboard struct {
		Templating struct {
			List []struct{ Type, Query string }
		}
		Panels []struct{ Targets []struct{ Expr string } }
	}
	raw, err := os.ReadFile(checkout + "/deploy/grafana/peerd.json")
	testkit.Check(t, err)
	testkit.Check(t, json.Unmarshal(raw, &dashboard))
	queries := 0
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries++
			for _, chosen := range []string{".*", "(peer1|peer2)"} {
				awaitSeries(strings.NewReplacer("$instance", chosen, "$__rate_interval", "5m").Replace(target.Expr))
			}
		}
	}
	same(t, "queries checked", queries, max(1, strings.Count(string(raw), `"expr"`)))
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			args := regexp.MustCompile(`^label_values\((.*), (\w+)\)$`).FindStringSubmatch(variable.Query)
			values := askPrometheus[[]string](t, prometheus+"/api/v1/label/"+args[2]+"/values?match[]="+url.QueryEscape(args[1]))
			same(t, variable.Query, len(values), peers)
		}
	}

	known := askPrometheus[[]string](t, prometheus+"/api/v1/label/__name__/values")
	type rule struct{ Name, Query, Health string }
	for _, r := range askPrometheus[struct{ Groups []struct{ Rules []rule } }](t, prometheus+"/api/v1/rules").Groups[0].Rules {
		for _, metric := range regexp.MustCompile(`(peerd|process)_\w+`).FindAllString(r.Query, -1) {
			if r.Health == "err" || !slices.Contains(known, metric) {
				t.Errorf("%s (health: %s) needs %s, which the peers must have", r.Name, r.Health, metric)
			}
		}
	}
}
