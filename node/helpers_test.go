package node_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"go.uber.org/goleak"

	"peerd/internal/lab/testkit"
	"peerd/node"
	"peerd/node/config"
	"peerd/node/control"
)

func TestMain(m *testing.M) {
	testkit.Overlap()
	goleak.VerifyTestMain(m)
}

// peer is a node in this process, on loopback sockets.
type peer struct {
	*control.Client
	t    *testing.T
	node *node.Node
	cfg  config.Config
	id   string
}

// configure takes settings as key, value, key, value.
func configure(t *testing.T, settings ...string) config.Config {
	t.Helper()
	cfg := config.Default()
	cfg.Data, cfg.Listen, cfg.HTTP = t.TempDir(), []string{"/ip4/127.0.0.1/tcp/0"}, "127.0.0.1:0"
	for pair := range slices.Chunk(settings, 2) {
		if pair[0] == "neighbour" {
			testkit.Check(t, cfg.Set("neighbour", append(cfg.Neighbours, pair[1])...))
		} else {
			testkit.Check(t, cfg.Set(pair[0], pair[1]))
		}
	}
	return cfg
}

func start(t *testing.T, settings ...string) *peer {
	t.Helper()
	p := &peer{t: t, cfg: configure(t, settings...)}
	p.run()
	return p
}

func (p *peer) run() {
	p.t.Helper()
	n, err := node.Start(p.cfg, nil)
	testkit.Check(p.t, err)
	p.t.Cleanup(func() { testkit.Check(p.t, n.Close()) })
	p.node, p.Client = n, n.Client()
	p.id = p.status().ID
}

func (p *peer) stop() { testkit.Check(p.t, p.node.Close()) }

func (p *peer) status() control.Status {
	p.t.Helper()
	status, err := p.Status(p.t.Context())
	testkit.Check(p.t, err)
	return status
}

func (p *peer) addr() string { return p.status().Addrs[0] }

func (p *peer) invite() string {
	invite, err := p.Invite(p.t.Context())
	testkit.Check(p.t, err)
	return invite.Invite
}

func (p *peer) set(key, value string) {
	p.t.Helper()
	_, err := p.Set(p.t.Context(), key, value)
	testkit.Check(p.t, err)
}

func (p *peer) neighbours() []control.Peer {
	peers, err := p.Peers(p.t.Context())
	testkit.Check(p.t, err)
	return peers
}

func (p *peer) awaitNeighbours(n int) {
	p.t.Helper()
	testkit.Eventually(p.t, func() error {
		if got := len(p.neighbours()); got != n {
			return fmt.Errorf("%d neighbours, want %d", got, n)
		}
		return nil
	})
}

func (p *peer) metric(prefix string) float64 {
	p.t.Helper()
	return testkit.Metric(p.t, p.status().HTTP, prefix)
}

// file is content that was put.
type file struct {
	cid  string
	data []byte
}

func (p *peer) put(seed uint64, size int) file {
	p.t.Helper()
	data := testkit.Bytes(seed, size)
	result, err := p.PutReader(p.t.Context(), bytes.NewReader(data), control.PutOptions{Copies: 1})
	testkit.Check(p.t, err)
	return file{result.CID, data}
}

func (p *peer) get(f file) control.GetResult {
	p.t.Helper()
	var got bytes.Buffer
	result, err := p.GetTo(p.t.Context(), f.cid, &got, control.GetOptions{})
	if testkit.Check(p.t, err); !bytes.Equal(got.Bytes(), f.data) {
		p.t.Fatalf("got %d bytes that differ from the %d put", got.Len(), len(f.data))
	}
	return result
}

// kind is empty if the peer does not hold the file.
func (p *peer) kind(f file) string {
	p.t.Helper()
	files, err := p.Files(p.t.Context())
	testkit.Check(p.t, err)
	if i := slices.IndexFunc(files, func(held control.File) bool { return held.CID == f.cid }); i >= 0 {
		return files[i].Kind
	}
	return ""
}

// settle waits until no peer is fetching.
func settle(t *testing.T, peers []*peer) {
	t.Helper()
	testkit.Eventually(t, func() error {
		if i := slices.IndexFunc(peers, func(p *peer) bool { return p.status().Downloads > 0 }); i >= 0 {
			return fmt.Errorf("peer %d is still fetching", i)
		}
		return nil
	})
}

// holders returns the indexes of the peers that hold f once all have settled.
func holders(t *testing.T, peers []*peer, f file) (indexes []int) {
	t.Helper()
	settle(t, peers)
	for i, p := range peers {
		if p.kind(f) != "" {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// graph starts n peers with exactly the given links, and waits for those and
// for the gossip about them.
func graph(t *testing.T, n int, links [][2]int, settings ...string) []*peer {
	t.Helper()
	peers, degrees := make([]*peer, n), map[string]int{}
	for i := range peers {
		own := append([]string{"degree", "0"}, settings...)
		if i > 0 {
			own = append(own, "join", peers[0].invite())
		}
		for _, l := range links {
			if max(l[0], l[1]) == i {
				own = append(own, "neighbour", peers[min(l[0], l[1])].addr())
			}
		}
		peers[i] = start(t, own...)
	}
	for _, l := range links {
		degrees[peers[l[0]].id]++
		degrees[peers[l[1]].id]++
	}
	for _, p := range peers {
		p.awaitNeighbours(degrees[p.id])
		testkit.Eventually(t, func() error {
			if slices.ContainsFunc(p.neighbours(), func(n control.Peer) bool { return n.Degree != degrees[n.ID] }) {
				return fmt.Errorf("the degrees are not known yet: %v", p.neighbours())
			}
			return nil
		})
	}
	return peers
}

func line(t *testing.T, n int, settings ...string) []*peer {
	t.Helper()
	var links [][2]int
	for i := 1; i < n; i++ {
		links = append(links, [2]int{i - 1, i})
	}
	return graph(t, n, links, settings...)
}

// network starts n peers that pick their own links.
func network(t *testing.T, n int, settings ...string) []*peer {
	t.Helper()
	peers := []*peer{start(t, settings...)}
	for invite := peers[0].invite(); len(peers) < n; {
		peers = append(peers, start(t, append([]string{"join", invite}, settings...)...))
	}
	awaitOverlay(t, peers, min(n-1, 2))
	return peers
}

// awaitOverlay waits until the peers' links are mutual, lead nowhere else, and
// connect them all.
func awaitOverlay(t *testing.T, peers []*peer, leastDegree int) {
	t.Helper()
	testkit.Eventually(t, func() error {
		links := map[string][]string{}
		for _, p := range peers {
			for _, n := range p.neighbours() {
				links[p.id] = append(links[p.id], n.ID)
			}
			if len(links[p.id]) < leastDegree {
				return fmt.Errorf("%s has %d neighbours", p.id, len(links[p.id]))
			}
		}
		reached := []string{peers[0].id}
		for i := 0; i < len(reached); i++ {
			for _, next := range links[reached[i]] {
				if !slices.Contains(links[next], reached[i]) {
					return fmt.Errorf("the link from %s to %s is one-sided", reached[i], next)
				}
				if !slices.Contains(reached, next) {
					reached = append(reached, next)
				}
			}
		}
		if len(reached) != len(peers) {
			return fmt.Errorf("%d of %d peers are connected", len(reached), len(peers))
		}
		return nil
	})
}
