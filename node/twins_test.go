package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// withKeysOf starts a peer on a new data folder that has only another's two keys.
func withKeysOf(t *testing.T, original *peer, settings ...string) *peer {
	t.Helper()
	p := &peer{t: t, cfg: configure(t, settings...)}
	for _, name := range []string{"identity.key", "swarm.key"} {
		key, err := os.ReadFile(filepath.Join(original.cfg.Data, name))
		testkit.Check(t, err)
		testkit.Check(t, os.WriteFile(filepath.Join(p.cfg.Data, name), key, 0o600))
	}
	p.run()
	return p
}

func awaitTwinAlarm(t *testing.T, want bool, peers ...*peer) {
	t.Helper()
	testkit.Eventually(t, func() error {
		for i, p := range peers {
			if problem := p.status().Problem; strings.Contains(problem, "same identity") != want {
				return fmt.Errorf("peer %d has the problem %q", i, problem)
			}
		}
		return nil
	})
}

func TestTwoPeersWithOneIdentityAreToldByAThird(t *testing.T) {
	t.Parallel()
	peers := network(t, 3)
	twin := withKeysOf(t, peers[2], "bootstrap", peers[0].addr())
	awaitTwinAlarm(t, true, peers[2], twin)
	awaitTwinAlarm(t, false, peers[0], peers[1])
	twin.stop()
	awaitTwinAlarm(t, false, peers[2])
}

func TestTwoPeersWithOneIdentityNoticeEachOtherWithoutAThird(t *testing.T) {
	t.Parallel()
	original := start(t)
	awaitTwinAlarm(t, true, original, withKeysOf(t, original, "join", original.invite()))
}

func TestARestartAtAnotherAddressIsNoTwin(t *testing.T) {
	t.Parallel()
	peers := network(t, 3)
	for range 3 {
		own := peers[2].addr()
		peers[2].stop()
		testkit.Check(t, peers[2].cfg.Set("bootstrap", own, peers[0].addr()))
		peers[2].run()
		awaitOverlay(t, peers, 2)
		for i, p := range peers {
			if problem := p.status().Problem; problem != "" {
				t.Fatalf("peer %d: %s", i, problem)
			}
		}
	}
}

func TestAFounderRestoredFromItsKeysDoesNotListAnEmptyNetworkAsWhole(t *testing.T) {
	t.Parallel()
	founder := start(t)
	founder.stop()
	restored := withKeysOf(t, founder, "ring-step", "100ms")
	list := func() error {
		return restored.List(t.Context(), control.ListOptions{}, func([]control.Entry) error { return nil })
	}
	if err := list(); err == nil || !strings.Contains(err.Error(), "may be missing") {
		t.Fatalf("ls: %v", err)
	}
	_, err := restored.AcceptLoss(t.Context())
	testkit.Check(t, err)
	testkit.Check(t, list())
}
