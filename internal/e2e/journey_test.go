//go:build linux

package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
)

func TestEightPeersShareFilesWhilePrometheusWatches(t *testing.T) {
	c := network(t, 8, "--degree", "2", "--policy", "thermal", "--forward", "random", "--capacity", "512MiB")
	first, last := c.Peers[0], c.Peers[7]
	for _, input := range []string{testkit.File(t, 1, 48<<20), filepath.Join(goSource(t), "net")} {
		if result := get(t, last, put(t, first, input), input); result["found_by"] == "local" || result["sources"] == 0.0 {
			t.Errorf("got %v", result)
		}
	}

	// The overlay is random, and so is thermal's choice: go on until a peer in between keeps one.
	kept := 0.0
	for seed := 0; kept == 0; seed++ {
		if seed == 200 {
			t.Fatal("no peer in between ever took a replica")
		}
		input := testkit.File(t, uint64(100+seed), 200<<10)
		from, to := c.Peers[seed%8], c.Peers[(seed%8+1+seed/8%7)%8]
		cid := put(t, from, input)
		get(t, to, cid, input)
		for _, p := range c.Peers {
			testkit.Eventually(t, func() error {
				if status(t, p).Downloads > 0 {
					return errors.New("still fetching")
				}
				return nil
			})
			if p != from && p != to && kind(t, p, cid) == "cache" {
				kept++
			}
		}
	}

	t.Run("Prometheus", func(t *testing.T) {
		query := startPrometheus(t, c)
		for expr, least := range map[string]float64{
			`sum(up)`:                                                 8,
			`min(peerd_neighbours)`:                                   1,
			`sum(peerd_walk_hops_count)`:                              1,
			`sum(peerd_store_used_bytes)`:                             2 * 48 << 20,
			`min(peerd_store_capacity_bytes)`:                         512 << 20,
			`sum(peerd_walker_messages_total)`:                        1,
			`sum(peerd_lookups_total{result!="miss"})`:                3,
			`sum(peerd_replication_decisions_total{decision="kept"})`: kept,
			`sum(peerd_transfer_bytes_total{direction="sent"})`:       48 << 20,
			`sum(peerd_transfer_bytes_total{direction="received"})`:   48 << 20,
		} {
			testkit.Eventually(t, func() error {
				if got, err := query(expr); err != nil || got < least {
					return errors.Join(fmt.Errorf("%s = %v, want at least %v", expr, got, least), err)
				}
				return nil
			})
		}
	})
}

func startPrometheus(t *testing.T, c *cluster.Cluster) (query func(string) (float64, error)) {
	testkit.Need(t, "prometheus")
	var targets []string
	for _, p := range c.Peers {
		targets = append(targets, p.Status.HTTP)
	}
	dir, addr := t.TempDir(), "127.0.0.1:"+filepath.Base(testkit.ReservedAddr(t))
	config := fmt.Sprintf("scrape_configs: [{job_name: peerd, scrape_interval: 1s, static_configs: [{targets: ['%s']}]}]", strings.Join(targets, "','"))
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "config.yml"), []byte(config), 0o600))
	cmd := exec.Command("prometheus", "--config.file", filepath.Join(dir, "config.yml"), "--storage.tsdb.path", dir, "--web.listen-address", addr)
	wait := begin(t, cmd)
	t.Cleanup(func() {
		testkit.Check(t, cmd.Process.Kill())
		wait()
	})
	return func(expr string) (float64, error) {
		resp, err := http.Get("http://" + addr + "/api/v1/query?query=" + url.QueryEscape(expr))
		if err != nil {
			return 0, err
		}
		defer resp.Body.Close()
		var answer struct {
			Data struct {
				Result []struct{ Value [2]json.Number }
			}
		}
		if err := json.NewDecoder(resp.Body).Decode(&answer); err != nil || len(answer.Data.Result) == 0 {
			return 0, errors.Join(errors.New("no result"), err)
		}
		return answer.Data.Result[0].Value[1].Float64()
	}
}

func TestOurMetricsPassPromtoolAndAreDocumented(t *testing.T) {
	t.Parallel()
	p := add(t, newCluster(t))
	doc, err := os.ReadFile("../../docs/reference/metrics.md")
	testkit.Check(t, err)
	_, body := testkit.Fetch(t, "http://"+p.Status.HTTP+"/metrics")
	var ours strings.Builder
	for line := range strings.Lines(body) {
		if fields := strings.Fields(line); strings.HasPrefix(line, "peerd_") || fields[0] == "#" && strings.HasPrefix(fields[2], "peerd_") {
			ours.WriteString(line)
			if fields[1] == "TYPE" && !strings.Contains(string(doc), "`"+fields[2]) {
				t.Errorf("docs/reference/metrics.md lacks %s", fields[2])
			}
		}
	}
	if ours.Len() == 0 || !strings.Contains(body, "\nlibp2p_") || !strings.Contains(body, "\ngo_goroutines") {
		t.Errorf("a group of metrics is missing from:\n%s", body)
	}
	if strings.Contains(body, "libp2p_rcmgr_") {
		t.Error("the resource manager's metrics are shown, though nothing counts them")
	}
	for path, want := range map[string]int{"/healthz": 200, "/readyz": 200, "/v1/invite": 401, "/debug/pprof/": 401} {
		if code, _ := testkit.Fetch(t, "http://"+p.Status.HTTP+path); code != want {
			t.Errorf("%s gave %d, want %d", path, code, want)
		}
	}
	testkit.Need(t, "promtool")
	check := exec.Command("promtool", "check", "metrics")
	check.Stdin = strings.NewReader(ours.String())
	run(t, check).want(0)
}

func TestTheDemoSharesAFileAndCleansUp(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	temp := t.TempDir()
	cmd := exec.Command("go", "run", "../demo", testkit.File(t, 1, 100<<10))
	cmd.Env = append(os.Environ(), "TMPDIR="+temp)
	out := run(t, cmd).want(0).stdout
	for _, phrase := range []string{"in 5 hops", "byte for byte", "Held by: peer0 (pinned)", "peer7 (cache)"} {
		if !strings.Contains(out, phrase) {
			t.Errorf("no %q in:\n%s", phrase, out)
		}
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}
