package walk

import (
	"testing"
	"time"

	"peerd/protocol/wire"
)

// slowDisk gives a peer a disk on which all work takes delay.
func (n *network) slowDisk(peer int, delay time.Duration) {
	n.DiskDelay = func(int) time.Duration { return delay }
	n.peers[peer].walk.cfg.Env, _ = n.Process(peer)
}

func TestASlowDiskDelaysOnlyTheHit(t *testing.T) {
	n := newNetwork(t, links(2, [2]int{0, 1}), settings(t, "owner", "guided"), 1)
	n.slowDisk(1, 2*time.Second)
	n.give(1)
	_, first := n.begin(0, false)
	n.Run(100 * time.Millisecond)
	_, second := n.begin(0, true)
	n.Run(100 * time.Millisecond)
	if len(second.found) != 1 || n.peers[1].reads != 0 {
		t.Errorf("a second search found %d holders, after %d reads", len(second.found), n.peers[1].reads)
	}
	n.Drain()
	if len(first.hits) != 1 || string(first.hits[0].Content) != string(key) {
		t.Errorf("the hits are %+v", first.hits)
	}
}

func TestReadsThatWaitForTheDiskAreBounded(t *testing.T) {
	n := newNetwork(t, links(2, [2]int{0, 1}), settings(t, "owner", "guided"), 1)
	n.slowDisk(1, time.Second)
	n.give(1)
	for burst := 1; burst <= 2; burst++ {
		for range 2 * maxReads {
			n.peers[1].walk.Handle(n.ID(0), &wire.Envelope{Body: &wire.Envelope_Refer{Refer: &wire.Refer{Key: []byte(key)}}})
		}
		n.Drain()
		if n.peers[1].reads != burst*maxReads {
			t.Fatalf("%d reads after %d bursts", n.peers[1].reads, burst)
		}
	}
}
