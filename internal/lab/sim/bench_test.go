package sim

import (
	"fmt"
	"testing"
)

// BenchmarkHistory runs one variant of the whole scenario, at each size.
func BenchmarkHistory(b *testing.B) {
	for _, spec := range []string{"balanced", "path"} {
		for _, peers := range []int{1000, 10_000, 100_000} {
			b.Run(fmt.Sprintf("%s/peers=%d", spec, peers), func(b *testing.B) {
				cfg := Defaults(History)
				cfg.Peers = peers
				b.ReportAllocs()
				for b.Loop() {
					measure(b, cfg, spec)
				}
			})
		}
	}
}
