//go:build linux

package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

func TestAnInviteFromAMachineFullOfBridgesLeadsToIt(t *testing.T) {
	t.Parallel()
	lab, c := newLab(t), newCluster(t)
	crowded, plain := lab.Host(), lab.Host()
	testkit.Check(t, lab.Err())
	var script strings.Builder
	for i := range 20 { // all sort before the host's own address
		fmt.Fprintf(&script, "link add br-%d up type bridge\naddress add 10.1.%[1]d.1/24 dev br-%[1]d\n", i)
	}
	ip := exec.Command("ip", "-n", crowded.Space, "-batch", "-")
	ip.Stdin = strings.NewReader(script.String())
	run(t, ip).want(0)

	inviter := c.New()
	inviter.Wrapper = crowded.Wrapper()
	testkit.Check(t, inviter.Start(t.Context(), "--listen", "/ip4/0.0.0.0/tcp/4700"))
	second := addOn(t, c, lab, plain)
	awaitNeighbours(t, second, 1)

	// As a neighbour in another's invite, it is named by the address that works too.
	word := invite(t, second)
	testkit.Check(t, second.Stop())
	third, host := c.New(), lab.Host()
	third.Wrapper = host.Wrapper()
	testkit.Check(t, third.Start(t.Context(), "--join", word, "--listen", host.Listen()))
	awaitNeighbours(t, third, 1)
}
