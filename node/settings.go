package node

import (
	"errors"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/node/config"
	"peerd/node/control"
	"peerd/policy"
	"peerd/protocol/copies"
	"peerd/protocol/gossip"
	"peerd/protocol/walk"
)

// set changes one setting of the running peer.
func (n *Node) set(key, value string) (control.Setting, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	cfg := n.current
	name, now, err := cfg.Change(key, value)
	if err == nil {
		err = n.apply(cfg)
	}
	if err != nil {
		return control.Setting{}, err
	}
	n.current = cfg
	n.log.Info("changed a setting", "key", name, "value", now)
	return control.Setting{Key: name, Value: now}, nil
}

func (n *Node) noPin() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.current.NoPin
}

// apply hands each part the settings that can change while it runs.
func (n *Node) apply(cfg config.Config) error {
	replication, replicationErr := policy.ParseReplication(cfg.Policy)
	forwarding, forwardingErr := policy.ParseForwarding(cfg.Forward)
	if err := errors.Join(replicationErr, forwardingErr); err != nil {
		return config.Invalid(err)
	}
	n.overlay.Set(walk.Settings{Replication: replication, Forwarding: forwarding, Walkers: cfg.Walkers, TTL: cfg.TTL})
	allowed, blocked := peerIDs(cfg.Allow), peerIDs(cfg.Block)
	n.host.Block(blocked)
	keepsFor := func(publisher peer.ID) bool {
		everyMember := len(allowed) == 0 && n.key != nil
		welcome := everyMember || slices.Contains(allowed, publisher)
		return welcome && !slices.Contains(blocked, publisher)
	}
	n.loop.Do(func() {
		n.logic.Copies.Set(copies.Settings{RepairAfter: cfg.RepairAfter, AbandonAfter: cfg.AbandonAfter, Allowed: keepsFor})
		n.logic.Index.Set(indexSettings(cfg.Index))
	})
	n.content.SetDHTFallback(cfg.DHTFallback)
	n.transfer.SetLimits(cfg.UploadLimit, cfg.DownloadLimit)
	n.store.SetEviction(cfg.Eviction)
	defer n.overlay.Tell((*gossip.Gossip).Changed)
	return n.store.SetCapacity(cfg.Capacity)
}

// peerIDs takes IDs that the configuration has validated.
func peerIDs(texts []string) (ids []peer.ID) {
	for _, s := range texts {
		if id, err := peer.Decode(s); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}
