package node_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node"
	"peerd/node/config"
	"peerd/node/control"
)

func TestThirtyPeersFormAnOverlaySearchCheaplyAndMendIt(t *testing.T) {
	peers := network(t, 30, "policy", "owner", "dht-fallback", "false")
	awaitOverlay(t, peers, 4)
	sent := func() (sum float64) {
		for _, p := range peers {
			sum += p.metric("peerd_walker_messages_total")
		}
		return sum
	}
	const searches = 40
	rng := rand.New(rand.NewPCG(1, 2))
	before := sent()
	for seed := range uint64(searches) {
		pair := rng.Perm(len(peers))
		peers[pair[1]].get(peers[pair[0]].put(seed, 100))
	}
	mean := (sent() - before) / searches
	if t.Logf("%.1f walker messages a search", mean); mean > 64 || mean < 1 {
		t.Error("want 1 to 64")
	}

	for _, p := range peers[:10] { // the inviter and the oldest, which have the most links
		p.stop()
	}
	awaitOverlay(t, peers[10:], 4)
	for _, p := range peers[10:] {
		if degree := len(p.neighbours()); degree > 12 {
			t.Errorf("a peer has %d neighbours", degree)
		}
	}
}

func TestGossipTellsNeighboursOfAChange(t *testing.T) {
	t.Parallel()
	peers := line(t, 2, "capacity", "1MiB")
	peers[0].put(1, 512<<10)
	testkit.Eventually(t, func() error {
		if n := peers[1].neighbours()[0]; n.Load < 0.5 || n.Load > 0.51 || !n.Fixed {
			return fmt.Errorf("told %+v", n)
		}
		return nil
	})
}

func TestARestartRejoinsWithoutTheInviter(t *testing.T) {
	t.Parallel()
	peers := network(t, 4)
	inviter, p, others := peers[0], peers[1], peers[1:]
	p.awaitNeighbours(3)
	id, f := p.id, p.put(1, 100<<10)
	inviter.stop()
	p.stop()
	p.cfg.Join = ""
	p.run()
	if awaitOverlay(t, others, 2); p.id != id || p.kind(f) != "pinned" {
		t.Errorf("came back as %s, holding the file as %q", p.id, p.kind(f))
	}
	peers[3].get(f)
}

func TestAnInviteOutlivesTheInviter(t *testing.T) {
	t.Parallel()
	peers := network(t, 2)
	invite := peers[0].invite()
	peers[0].stop()
	start(t, "join", invite).awaitNeighbours(1)
}

func TestAPeerStartedBeforeItsBootstrapPeerJoinsLater(t *testing.T) {
	t.Parallel()
	first := start(t, "listen", testkit.ReservedAddr(t))
	addr := first.addr()
	first.stop()
	early := start(t, "network-key", filepath.Join(first.cfg.Data, "swarm.key"), "bootstrap", addr)
	ready := "http://" + early.status().HTTP + "/readyz"
	if code, _ := testkit.Fetch(t, ready); code != http.StatusServiceUnavailable {
		t.Errorf("alone, /readyz gave %d", code)
	}
	third := start(t, "join", early.invite()) // company must not make it forget its bootstrap peer
	third.awaitNeighbours(1)
	first.run()
	awaitOverlay(t, []*peer{first, early, third}, 2)
	if code, _ := testkit.Fetch(t, ready); code != http.StatusOK {
		t.Errorf("joined, /readyz gave %d", code)
	}
}

func TestAPeerWithoutTheKeyGetsNothingAndIsToldWhy(t *testing.T) {
	t.Parallel()
	member := start(t)
	f := member.put(1, 100)
	for _, open := range []string{"false", "true"} {
		outsider := start(t, "bootstrap", member.addr(), "open", open)
		_, err := outsider.GetTo(t.Context(), f.cid, new(strings.Builder), control.GetOptions{})
		if code(err) != control.NotFound {
			t.Errorf("open=%s: got %v", open, err)
		}
		testkit.Eventually(t, func() error {
			if problem := outsider.status().Problem; !strings.Contains(problem, "network key") {
				return fmt.Errorf("open=%s: told %q", open, problem)
			}
			return nil
		})
	}
	if n := member.status().Connections; n != 0 {
		t.Errorf("the member has %d connections", n)
	}
}

func TestAnOpenNetworkIsRememberedAndSpeaksQUIC(t *testing.T) {
	t.Parallel()
	first := start(t, "open", "true")
	addrs := first.status().Addrs
	if len(addrs) != 2 || !strings.Contains(addrs[1], "/quic-v1/") {
		t.Fatalf("addresses: %v", addrs)
	}
	f := first.put(1, 2<<20)
	start(t, "open", "true", "bootstrap", addrs[1]).get(f)
	invited := start(t, "join", first.invite())
	invited.get(f)
	invited.stop()
	invited.cfg.Join = ""
	if invited.run(); invited.status().Network != "open" {
		t.Error("a restart made it private")
	}
}

func TestOnlyAPeerThatNeverHadCompanyMovesToAnotherNetwork(t *testing.T) {
	t.Parallel()
	host, p, elsewhere := start(t), start(t), start(t)
	p.stop()
	p.cfg.Join = host.invite()
	p.run()
	testkit.Eventually(t, func() error {
		if !p.status().Ready {
			return errors.New("not joined")
		}
		return nil
	})
	p.stop()
	for _, change := range []func(*config.Config){
		func(c *config.Config) { c.Join = elsewhere.invite() },
		func(c *config.Config) { c.Join, c.Open = "", true },
	} {
		cfg := p.cfg
		change(&cfg)
		if _, err := node.Start(cfg, nil); !errors.Is(err, config.ErrInvalid) || !strings.Contains(err.Error(), "another network") {
			t.Errorf("got %v", err)
		}
	}
	p.run()
	p.awaitNeighbours(1)
}

func TestANewerDataFolderIsRefused(t *testing.T) {
	t.Parallel()
	cfg := configure(t)
	testkit.Check(t, os.WriteFile(filepath.Join(cfg.Data, "format"), []byte("99\n"), 0o600))
	if _, err := node.Start(cfg, nil); err == nil || !strings.Contains(err.Error(), "newer peerd") {
		t.Errorf("got %v", err)
	}
}

func TestADeepDataFolderWorks(t *testing.T) {
	t.Parallel()
	p := start(t, "data", filepath.Join(t.TempDir(), strings.Repeat("deep/", 40)))
	p.get(p.put(1, 10))
	if info, err := os.Stat(filepath.Join(p.cfg.Data, "control.sock")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket: %v, %v", info, err)
	}
}
