package testbed

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"peerd/deploy"
)

const (
	prometheusImage  = "prom/prometheus"
	prometheusConfig = "prometheus.yml"
	// Beyond fewPeers they are scraped less often, since that is most of what an idle peer does.
	fewPeers = 32
)

// monitoring says how Prometheus runs: from a binary, an image, or not at all.
type monitoring struct {
	Binary string `json:"binary,omitempty"`
	Image  string `json:"image,omitempty"`
	Addr   string `json:"addr,omitempty"`
}

func (m monitoring) wanted() bool { return m.Binary != "" || m.Image != "" }

// args returns Prometheus's arguments, given where it sees its folder.
func (m monitoring) args(dir string) []string {
	return []string{"--config.file=" + dir + "/" + prometheusConfig, "--storage.tsdb.path=" + dir + "/data", "--web.listen-address=" + m.Addr}
}

// namesFile tells a binary's path from an image's name.
func namesFile(choice string) bool {
	return strings.HasPrefix(choice, "/") || strings.HasPrefix(choice, ".")
}

// writePrometheus writes the configuration even if nothing runs with it, for a
// Prometheus that is started by hand.
func (t *Testbed) writePrometheus() error {
	interval := "2s"
	if t.Size() > fewPeers {
		interval = "30s"
	}
	config := fmt.Appendf(nil, `global:
  scrape_interval: %s
  evaluation_interval: %[1]s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: peerd
    static_configs:
`, interval)
	for i, m := range t.plan.Peers {
		config = fmt.Appendf(config, "      - {targets: [%q], labels: {instance: peer%d}}\n", m.http(), i)
	}
	return t.writeFiles(t.path(prometheusDir), map[string][]byte{prometheusConfig: config, "alerts.yml": []byte(deploy.AlertRules())})
}

func (t *Testbed) awaitPrometheus(ctx context.Context) error {
	if !t.plan.Prometheus.wanted() {
		return nil
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 10 * time.Second}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, t.Summary().Prometheus+"/-/ready", nil)
	if err != nil {
		return err
	}
	return poll(ctx, func() (int, string, error) {
		if pids, err := t.driver.running(ctx); err != nil {
			return 0, "", err
		} else if pids[prometheus] == 0 {
			return 0, "", fmt.Errorf("the peers run, but Prometheus ended at once, saying: %s", t.driver.log(ctx, prometheus))
		}
		if resp, err := client.Do(req); err == nil {
			resp.Body.Close()
			if resp.StatusCode == http.StatusOK {
				return 0, "", nil
			}
		}
		return 1, "Prometheus is not ready", nil
	})
}
