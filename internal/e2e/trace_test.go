//go:build linux

package e2e

import (
	"encoding/json"
	"path/filepath"
	"slices"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

func TestATraceShowsWhatEachPeerDecidedUnderItsCurrentPolicy(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	holder := add(t, c, "--degree", "0")
	for _, policy := range []string{"path", "owner", "balanced"} {
		last := c.Peers[len(c.Peers)-1]
		p := add(t, c, "--join", invite(t, holder), "--neighbour", last.Status.Addrs[0], "--policy", policy, "--dht-fallback=false")
		awaitNeighbours(t, p, 1)
	}
	far, near, requester := c.Peers[1], c.Peers[2], c.Peers[3]
	get := func(seed uint64, flags ...string) outcome {
		cid := put(t, holder, testkit.File(t, seed, 100), "--copies", "1")
		return ctl(t, requester, append([]string{"get", cid, "-o", filepath.Join(t.TempDir(), "out"), "--trace"}, flags...)...)
	}
	get(1).want(0, "3 hops",
		"hop 1  "+near.Status.ID+"  declined a replica",
		"hop 2  "+far.Status.ID+"  keeps a replica",
		"hop 3  "+holder.Status.ID+"  served the file")

	ctl(t, near, "set", "policy", "path-random:1").want(0)
	ctl(t, far, "set", "policy", "owner").want(0)
	var got control.GetResult
	testkit.Check(t, json.Unmarshal([]byte(get(2, "--json").want(0).stdout), &got))
	want := []control.Hop{{ID: near.Status.ID, Decision: "kept"}, {ID: far.Status.ID, Decision: "declined"}, {ID: holder.Status.ID, Decision: "served"}}
	if !slices.Equal(got.Trace, want) {
		t.Errorf("got %+v, want %+v", got.Trace, want)
	}
}
