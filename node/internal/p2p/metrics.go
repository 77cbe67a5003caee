package p2p

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

// liveMetrics leaves out the metrics of libp2p's resource manager. libp2p
// registers them though they are switched off, as 200 series that stay at zero.
type liveMetrics struct{ prometheus.Registerer }

func (m liveMetrics) Register(c prometheus.Collector) error {
	descriptions := make(chan *prometheus.Desc)
	go func() {
		defer close(descriptions)
		c.Describe(descriptions)
	}()
	dead := false
	for d := range descriptions {
		dead = dead || strings.Contains(d.String(), `"libp2p_rcmgr_`)
	}
	if dead {
		return nil
	}
	return m.Registerer.Register(c)
}
