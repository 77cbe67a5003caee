package workload

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"peerd/deploy/testbed"
)

// counts are one peer's counters: each metric's sum by its name, and each
// labelled part by the name, a slash and the label's value.
type counts map[string]float64

// meter adds up what the peers count from its making on, across their restarts.
type meter struct {
	bed         *testbed.Testbed
	last, total []counts
}

func newMeter(ctx context.Context, bed *testbed.Testbed) (*meter, error) {
	m := &meter{bed: bed, last: make([]counts, bed.Size()), total: make([]counts, bed.Size())}
	return m, bed.Each(ctx, func(ctx context.Context, i int) (err error) {
		m.total[i] = counts{}
		m.last[i], err = m.scrape(ctx, i)
		return err
	})
}

func (m *meter) read(ctx context.Context, peer int) error {
	now, err := m.scrape(ctx, peer)
	for name, value := range now {
		m.total[peer][name] += value - m.last[peer][name]
	}
	m.last[peer] = now
	return err
}

// restart notes that a peer's counters begin again at zero.
func (m *meter) restart(peer int) { m.last[peer] = nil }

func (m *meter) scrape(ctx context.Context, peer int) (counts, error) {
	status, err := m.bed.Client(peer).Status(ctx)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+status.HTTP+"/metrics", nil)
	if err != nil {
		return nil, err
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true}, Timeout: time.Minute}
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(resp.Body)
	if err != nil || resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("read the metrics (%s): %w", resp.Status, err)
	}
	found := counts{}
	for name, family := range families {
		for _, series := range family.GetMetric() {
			found[name] += series.GetCounter().GetValue()
			for _, label := range series.GetLabel() {
				found[name+"/"+label.GetValue()] += series.GetCounter().GetValue()
			}
		}
	}
	return found, nil
}

// reads and writes are counted as the simulator does: a get of the peer's own
// file is a read, and the copy that a requester keeps is a write.
func (c counts) reads() int {
	return int(c["peerd_reads_served_total"] + c["peerd_lookups_total/local"])
}

func (c counts) writes() int {
	return int(c["peerd_replicas_total/stored"] + c["peerd_lookups_total/walk"] + c["peerd_lookups_total/dht"])
}
