//go:build linux

package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// delaySyncs makes a peer start under strace, which holds up each of its syncs.
// Only the thread that syncs stands still, as it would on a slow disk, and the
// filter lets all other calls run at full speed.
func delaySyncs(t *testing.T, p *cluster.Peer, delay time.Duration) {
	t.Helper()
	testkit.Need(t, "strace")
	const syncs = "fsync,fdatasync,msync,syncfs,sync_file_range"
	p.Wrapper = []string{
		"strace", "--daemonize", "--follow-forks", "--seccomp-bpf", "--output=/dev/null",
		"--trace=" + syncs, fmt.Sprintf("--inject=%s:delay_enter=%d", syncs, delay.Microseconds()),
	}
}

// wantMember checks that a peer is on the ring, by its own word and its predecessor's.
func wantMember(t *testing.T, p *cluster.Peer, peers []*cluster.Peer) {
	t.Helper()
	precedes := func(other *cluster.Peer) bool { return status(t, other).Ring.Successor == p.Status.ID }
	if !status(t, p).Ring.Joined || !slices.ContainsFunc(peers, precedes) {
		t.Fatalf("%s is not a member:\n%s", p.Name, p.Logged())
	}
}

func TestAPeerWhoseSyncsTakeTwoSecondsStaysAMemberAndSlowsOnlyItsOwnPuts(t *testing.T) {
	if !testkit.Long() {
		t.Skip("it waits for many slow syncs; set PEERD_LONG=1")
	}
	const sync = 2 * time.Second
	c := network(t, 8)
	publisher, slow := c.Peers[0], c.Peers[7]
	var names []string
	putNext := func() time.Duration {
		// One word, so that it has one place on each ring, and spread over the alphabet.
		n := len(names)
		names = append(names, fmt.Sprintf("%c%c", 'a'+n*7%26, 'a'+n/26))
		began := time.Now()
		_, err := publisher.Client.PutReader(t.Context(), testkit.Random(uint64(n), 100), control.PutOptions{Name: names[n], Copies: 1})
		testkit.Check(t, err)
		return time.Since(began)
	}
	for range 52 {
		putNext()
	}
	awaitEvenRing := func() {
		testkit.Eventually(t, func() error {
			_, err := evenRing(t, c.Peers)
			return err
		})
	}
	awaitEvenRing()
	testkit.Check(t, slow.Stop())
	delaySyncs(t, slow, sync)
	testkit.Check(t, slow.Start(t.Context(), "--join", invite(t, publisher)))
	t.Cleanup(slow.Kill) // a clean stop takes many syncs
	awaitEvenRing()
	var slowed, unaffected []time.Duration
	for len(slowed) < 6 || len(unaffected) < 6 {
		if len(slowed) == 60 || len(unaffected) == 200 {
			t.Fatalf("%d puts waited for a sync, and %d did not", len(slowed), len(unaffected))
		}
		took := putNext()
		if took >= sync {
			slowed = append(slowed, took)
		} else {
			unaffected = append(unaffected, took)
		}
		wantMember(t, slow, c.Peers)
		wantNames(t, len(names), slow, publisher)
	}
	t.Logf("the median of %d puts that waited was %v, and of the %d others %v", len(slowed), middle(slowed), len(unaffected), middle(unaffected))
}
