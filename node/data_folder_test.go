package node_test

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node"
)

// stoppedMember returns a peer that has met the other and has stopped, and that only its folder can lead back.
func stoppedMember(t *testing.T) (p, other *peer) {
	peers := network(t, 2)
	other, p = peers[0], peers[1]
	testkit.Eventually(t, func() error {
		if !bytes.Contains(p.ownFile("network.json"), []byte(`"met": true`)) {
			return errors.New("it has not saved the other yet")
		}
		return nil
	})
	p.stop()
	p.cfg.Join = ""
	return p, other
}

func (p *peer) ownFile(name string) []byte {
	raw, err := os.ReadFile(filepath.Join(p.cfg.Data, name))
	testkit.Check(p.t, err)
	return raw
}

func (p *peer) setOwnFile(name string, content []byte) {
	testkit.Check(p.t, os.WriteFile(filepath.Join(p.cfg.Data, name), content, 0o600))
}

func (p *peer) removeOwnFiles(names ...string) {
	for _, name := range names {
		testkit.Check(p.t, os.Remove(filepath.Join(p.cfg.Data, name)))
	}
}

// runWarning starts the peer, and checks that its warnings have each phrase.
func (p *peer) runWarning(phrases ...string) {
	p.t.Helper()
	log, err := os.Create(filepath.Join(p.t.TempDir(), "log"))
	testkit.Check(p.t, err)
	p.t.Cleanup(func() { log.Close() })
	n, err := node.Start(p.cfg, slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelWarn})))
	testkit.Check(p.t, err)
	p.t.Cleanup(func() { testkit.Check(p.t, n.Close()) })
	p.node, p.Client = n, n.Client()
	p.id = p.status().ID
	logged, err := os.ReadFile(log.Name())
	testkit.Check(p.t, err)
	if slices.ContainsFunc(phrases, func(s string) bool { return !bytes.Contains(logged, []byte(s)) }) {
		p.t.Errorf("want %q in the log:\n%s", phrases, logged)
	}
}

func TestAPeerWhoseOwnFilesAreAllDamagedRejoinsAsItself(t *testing.T) {
	t.Parallel()
	p, other := stoppedMember(t)
	id, names := p.id, []string{"identity.key", "swarm.key", "network.json", "format"}
	for _, name := range names {
		p.setOwnFile(name, make([]byte, len(p.ownFile(name))))
	}
	p.runWarning(names...)
	p.awaitNeighbours(1)
	p.get(other.put(1, 100))
	if p.id != id {
		t.Errorf("it came back as %s, and was %s", p.id, id)
	}
}

func TestALostNetworkKeyDoesNotFoundANewNetwork(t *testing.T) {
	t.Parallel()
	p, other := stoppedMember(t)
	p.removeOwnFiles("swarm.key")
	p.runWarning("restored from its spare")
	p.awaitNeighbours(1)
	p.stop()

	p.removeOwnFiles("swarm.key", "swarm.key.spare")
	if _, err := node.Start(p.cfg, nil); err == nil || !strings.Contains(err.Error(), "swarm.key is missing") || !strings.Contains(err.Error(), "--join") {
		t.Fatalf("got %v", err)
	}
	p.cfg.Join = other.invite()
	p.run()
	p.awaitNeighbours(1)
}

func TestAPeerIsMovedByHandAndKeepsItsOldKey(t *testing.T) {
	t.Parallel()
	for name, move := range map[string]func(p, to *peer){
		"both files removed": func(p, to *peer) {
			p.removeOwnFiles("swarm.key", "network.json")
			p.cfg.Join = to.invite()
		},
		"the key removed": func(p, to *peer) {
			p.removeOwnFiles("swarm.key")
			p.cfg.Join = to.invite()
		},
		"the key replaced": func(p, to *peer) {
			p.setOwnFile("swarm.key", to.ownFile("swarm.key"))
			p.cfg.Bootstrap = []string{to.addr()}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, _ := stoppedMember(t)
			to, key := start(t), p.ownFile("swarm.key")
			move(p, to)
			p.runWarning("NETWORK KEY HAS CHANGED", "swarm.key.old")
			to.awaitNeighbours(1)
			if !bytes.Equal(p.ownFile("swarm.key.old"), key) {
				t.Error("the old key was not kept")
			}
		})
	}
}

func TestRemovingTheIdentityGivesANewOneUntilTheOldIsPutBack(t *testing.T) {
	t.Parallel()
	p := start(t)
	id, f := p.id, p.put(1, 100)
	p.stop()
	p.removeOwnFiles("identity.key")
	p.runWarning("NEW IDENTITY", "identity.key.old")
	if p.id == id || p.kind(f) != "pinned" {
		t.Errorf("it came back as %s, and holds its file as %q", p.id, p.kind(f))
	}
	p.stop()
	p.setOwnFile("identity.key", p.ownFile("identity.key.old"))
	p.run()
	if p.id != id {
		t.Errorf("it came back as %s, want %s", p.id, id)
	}
}

func TestTheTwoKeysAloneRestoreAPeer(t *testing.T) {
	t.Parallel()
	lost, other := stoppedMember(t)
	p := &peer{t: t, cfg: configure(t, "bootstrap", other.addr())}
	for _, name := range []string{"identity.key", "swarm.key"} {
		p.setOwnFile(name, lost.ownFile(name))
	}
	p.runWarning("as after a restore")
	p.awaitNeighbours(1)
	if p.id != lost.id {
		t.Errorf("it came back as %s, want %s", p.id, lost.id)
	}
}
