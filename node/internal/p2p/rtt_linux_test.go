package p2p

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"

	"peerd/internal/lab/testkit"
)

func TestBothEndsOfAConnectionHaveTheKernelsRoundTrip(t *testing.T) {
	for _, key := range [][]byte{nil, testkit.Bytes(0, 32)} {
		var hosts [2]*Host
		for i := range hosts {
			identity, _, err := crypto.GenerateEd25519Key(testkit.Random(uint64(i), 64))
			testkit.Check(t, err)
			h, err := New(Options{Identity: identity, Key: key, Registry: prometheus.NewRegistry()})
			testkit.Check(t, err)
			t.Cleanup(func() { h.Close() })
			testkit.Check(t, h.listen(ma.StringCast("/ip4/127.0.0.1/tcp/0")))
			hosts[i] = h
		}
		a, b := hosts[0], hosts[1]
		if rtt := a.RTT(b.ID()); rtt != 0 {
			t.Errorf("%v to a stranger", rtt)
		}
		testkit.Check(t, a.Connect(t.Context(), b.Info(b.ID())))
		if there, back := a.RTT(b.ID()), b.RTT(a.ID()); there <= 0 || back <= 0 {
			t.Errorf("%v there and %v back", there, back)
		}
	}
}
