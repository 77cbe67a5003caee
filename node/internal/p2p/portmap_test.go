package p2p

import (
	"strings"
	"testing"
	"time"

	ma "github.com/multiformats/go-multiaddr"
)

// router stands in for libp2p's port mapping, which would send multicast.
type router struct {
	found   bool
	outside ma.Multiaddr
}

func (r router) GetMapping(ma.Multiaddr) ma.Multiaddr { return r.outside }
func (r router) HasDiscoveredNAT() bool               { return r.found }
func (router) Close() error                           { return nil }

func TestAPortMappingThatFailsSaysWhy(t *testing.T) {
	addr := ma.StringCast("/ip4/192.0.2.1/tcp/4700")
	for name, c := range map[string]struct {
		mapper portMapper
		want   string
	}{
		"not asked for": {},
		"too early":     {mapper: portMapper{manager: router{}, due: time.Now().Add(time.Hour)}},
		"mapped":        {mapper: portMapper{manager: router{found: true, outside: addr}}},
		"no router":     {portMapper{manager: router{}}, "no router"},
		"refused":       {portMapper{manager: router{found: true}}, "forwards no port"},
	} {
		got := c.mapper.fault([]ma.Multiaddr{addr})
		if !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s: %q", name, got)
		}
	}
}
