//go:build linux

package e2e

import (
	"io"
	"testing"
	"time"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

// The requester has the provider record itself, so the DHT would answer at once.
func TestWalkersFindAFileOverALinkSlowerThanTheirLeastHeadStart(t *testing.T) {
	testkit.Heavy(t)
	t.Parallel()
	lab, c := newLab(t), newCluster(t)
	hosts := lab.Distant(450 * time.Millisecond)
	holder, requester := addOn(t, c, lab, hosts[0], "--degree", "0"), addOn(t, c, lab, hosts[1])
	awaitNeighbours(t, requester, 1) // it opens the link, and so is the last to know of it
	file := mustPublish(t, holder, 1, 100, 1)
	got, err := requester.Client.GetTo(t.Context(), file.cid, io.Discard, control.GetOptions{})
	testkit.Check(t, err)
	same(t, "found by", got.FoundBy, "walk")
}

func TestAPeerOfRelease1BehindNATSharesARingWithANewerOne(t *testing.T) {
	t.Parallel()
	release1 := testkit.Release1(t)
	for name, relayIsOld := range map[string]bool{"through a newer peer": false, "through release 1": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lab, c := newLab(t), newCluster(t)
			if relayIsOld {
				c.Binaries = release1
			}
			addOn(t, c, lab, lab.Host())
			c.Binaries = release1
			old := addOn(t, c, lab, lab.BehindNAT())
			c.Binaries = binaries
			newer := addOn(t, c, lab, lab.BehindNAT())
			testkit.Eventually(t, func() error {
				_, _, err := ringOf(t, c.Peers)
				return err
			})
			first, second := testkit.File(t, 1, 1000), testkit.File(t, 2, 1000)
			put(t, old, first, "--name", "first")
			put(t, newer, second, "--name", "second")
			get(t, newer, "first", first)
			get(t, old, "second", second)
		})
	}
}
