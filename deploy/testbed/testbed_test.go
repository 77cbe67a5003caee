package testbed

import (
	"math/rand/v2"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
	"peerd/internal/lab/topology"
)

func wantError(t *testing.T, err error, phrase string) {
	t.Helper()
	if phrase == "" && err != nil || phrase != "" && (err == nil || !strings.Contains(err.Error(), phrase)) {
		t.Errorf("got %v, want %q", err, phrase)
	}
}

func TestTheMachinesLimitsSayWhatFits(t *testing.T) {
	wantError(t, checkMemory(32, 64<<20, 2<<30), "")
	wantError(t, checkMemory(200, 64<<20, 2<<30), "2.0 GiB is available; ask for at most 32")
	wantError(t, checkARP(32, 1024), "")
	wantError(t, checkARP(200, 1024), "gc_thresh2=40000 net.ipv4.neigh.default.gc_thresh3=80000")
	if n := availableMemory(); runtime.GOOS == "linux" && (n < 1<<20 || n > 1<<50) {
		t.Errorf("%d bytes are available", n)
	}
}

func TestASubnetAvoidsThoseInUse(t *testing.T) {
	used := []netip.Prefix{netip.MustParsePrefix("10.128.0.1/10")}
	for given, phrase := range map[string]string{
		"10.200.0.9/24": "", "10.130.0.0/24": "overlaps", "10.200.0.0/25": "too small", "198.51.100.0/24": "private", "10.200.0.0": "such as",
	} {
		_, err := chooseSubnet(given, 200, used)
		wantError(t, err, phrase)
	}
	for range 50 {
		subnet, err := chooseSubnet("", MaxPeers, used)
		if _, again := chooseSubnet(subnet.String(), MaxPeers, used); err != nil || again != nil {
			t.Fatalf("drew %s: %v, %v", subnet, err, again)
		}
	}
	_, err := chooseSubnet("", 2, []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")})
	wantError(t, err, "--subnet")
}

func TestConfigFilesHaveEachLinkOnceAndSettingsAsText(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("testbeds need Linux")
	}
	self, err := os.Executable()
	testkit.Check(t, err)
	keys := map[string]bool{}
	testkit.Property(t, 10, func(r *rapid.T) {
		n, value := rapid.IntRange(2, 20).Draw(r, "peers"), "\"\nlisten = '"+rapid.String().Draw(r, "value")
		graph := topology.GLP(n, rand.New(rand.NewPCG(uint64(n), 0)))
		bed, unlock, err := Create(t.Context(), Options{
			Dir: t.TempDir(), Driver: "process", Peers: n, Graph: graph, Peerd: self, Prometheus: "off", Settings: map[string][]string{"policy": {value}},
		})
		testkit.Check(t, err)
		defer unlock()
		var links [][2]int
		for i := range n {
			var config struct {
				Policy            string
				Listen, Neighbour []string
			}
			raw, err := os.ReadFile(bed.Data(i) + "/" + configFile)
			if err != nil || toml.Unmarshal(raw, &config) != nil || config.Policy != value || len(config.Listen) != 1 {
				r.Fatalf("%v: %s", err, raw)
			}
			for _, addr := range config.Neighbour {
				links = append(links, [2]int{slices.IndexFunc(bed.plan.Peers, func(m member) bool { return m.addr() == addr }), i})
			}
		}
		want := graph.Links()
		if len(links) != len(want) || slices.ContainsFunc(want, func(l [2]int) bool { return !slices.Contains(links, l) }) {
			r.Fatalf("got the links %v, want %v", links, want)
		}
		key, err := os.ReadFile(bed.Data(0) + "/" + keyFile)
		if err != nil || keys[string(key)] {
			r.Fatalf("the key is not fresh: %v", err)
		}
		keys[string(key)] = true
		if len(keys) == 1 { // a refusal takes a while
			_, err = bed.Lock()
			wantError(t, err, "another peerctl")
		}
	})
}
