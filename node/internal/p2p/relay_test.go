//go:build linux

package p2p

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/prometheus/client_golang/prometheus"

	"peerd/internal/lab/testkit"
)

// downloadProtocol answers with the asker's ID and then downloadBytes, which is more than libp2p's own relays allow.
const (
	downloadProtocol = "/test/download"
	downloadBytes    = 1 << 20
)

var loopback = netip.MustParsePrefix("127.0.0.0/8")

// newHost returns a member that listens on the given addresses. With none, nobody can dial it.
func newHost(t *testing.T, seed uint64, opts Options, listen ...string) *Host {
	opts.Identity, _ = identityOf(t, seed)
	opts.Key, opts.Registry, opts.Holds = bytes.Repeat([]byte{1}, 32), prometheus.NewRegistry(), func(cid.Cid) bool { return false }
	h, err := New(opts)
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, h.Close()) })
	h.SetStreamHandler(downloadProtocol, func(s network.Stream) {
		_, _ = s.Write(append([]byte(s.Conn().RemotePeer()), make([]byte, downloadBytes)...))
		s.Close()
	})
	if len(listen) > 0 {
		testkit.Check(t, h.Listen(listen))
	}
	return h
}

const anyPort = "/ip4/127.0.0.1/tcp/0"

// triangle returns a relay and two peers that are connected to it. Their filters keep them
// from punching a hole, which on loopback nothing else would.
func triangle(t *testing.T) (relay, a, b *Host, relayed *atomic.Int64) {
	relayed = new(atomic.Int64)
	count := func(_ context.Context, bytes int) error {
		relayed.Add(int64(bytes))
		return nil
	}
	relay = newHost(t, 1, Options{Relayed: count}, "/ip4/127.0.0.2/tcp/0")
	opts := Options{Filter: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}}
	a, b = newHost(t, 2, opts), newHost(t, 3, opts)
	for _, h := range []*Host{a, b} {
		testkit.Check(t, h.Connect(t.Context(), relay.Info(relay.ID())))
		await(t, "the relay has identified it", func() bool { return relay.Newer(h.ID()) })
	}
	return relay, a, b, relayed
}

func await(t *testing.T, what string, condition func() bool) {
	t.Helper()
	testkit.Eventually(t, func() error {
		if !condition() {
			return fmt.Errorf("waited in vain until %s", what)
		}
		return nil
	})
}

func download(ctx context.Context, h *Host, from peer.ID) error {
	s, err := h.Stream(ctx, from, downloadProtocol, true)
	if err != nil {
		return err
	}
	defer s.Close()
	answer, err := io.ReadAll(s)
	if err == nil && !bytes.Equal(answer, append([]byte(h.ID()), make([]byte, downloadBytes)...)) {
		err = fmt.Errorf("an answer of %d bytes, for another peer or cut short", len(answer))
	}
	return err
}

func TestAPeerWithNoAddressIsReachedThroughAMemberAndSeesWhoCalls(t *testing.T) {
	t.Parallel()
	relay, a, b, relayed := triangle(t)
	testkit.Check(t, download(t.Context(), a, b.ID()))
	if a.Reach(b.ID()) != Relayed || b.RelayTo(a.ID()) != relay.ID() || a.Reach(relay.ID()) != Direct || relay.Circuits() != 1 {
		t.Errorf("it is %q by %s, and the relay has %d circuits", a.Reach(b.ID()), b.RelayTo(a.ID()), relay.Circuits())
	}
	await(t, "the bytes are counted", func() bool { return relayed.Load() > downloadBytes })
	if got := b.Relays(); !slices.Equal(got, []peer.ID{relay.ID()}) || len(a.Relays()) > 0 {
		t.Errorf("the peer that was asked for has the relays %v, and the other %v", got, a.Relays())
	}
	if b.useOf(relay.ID()) != needed || relay.useOf(b.ID()) != needed {
		t.Error("the connection to the relay may be closed as idle")
	}

	testkit.Check(t, relay.Network().ClosePeer(b.ID()))
	await(t, "the circuit and the slot are gone", func() bool { return !a.Connected(b.ID()) && relay.Circuits() == 0 && len(b.Relays()) == 0 })
}

func TestADialThatHangsEndsWhenThePeerComesThroughARelay(t *testing.T) {
	t.Parallel()
	_, a, b, _ := triangle(t)
	silent, err := manet.Listen(ma.StringCast("/ip4/127.0.0.3/tcp/0")) // it never shakes hands
	testkit.Check(t, err)
	defer silent.Close()
	a.Learn(b.ID(), [][]byte{silent.Multiaddr().Bytes()})
	dialled := make(chan error)
	go func() { dialled <- a.Dial(t.Context(), b.ID()) }()
	socket, err := silent.Accept()
	testkit.Check(t, err)
	defer socket.Close()
	await(t, "the handshake is counted", func() bool { return a.tcp.answered(b.ID()) })
	ended, cancel := a.untilConnected(t.Context(), b.ID())
	defer cancel()
	testkit.Check(t, b.Dial(t.Context(), a.ID()))
	await(t, "dials of the peer are ended", func() bool { return ended.Err() != nil })
	testkit.Check(t, <-dialled)
	await(t, "the handshake is given up", func() bool { return !a.tcp.answered(b.ID()) })
}

func TestABlockedPeerGetsNothingThroughARelay(t *testing.T) {
	t.Parallel()
	block := func(by, whom *Host) { by.Block([]peer.ID{whom.ID()}) }
	for name, ban := range map[string]func(relay, a, b *Host){
		"blocked by the holder": func(_, a, b *Host) { block(b, a) },
		"cut off by the holder": func(_, a, b *Host) { b.Blame(a.ID(), MaxOffences) },
		"blocked by the relay":  func(relay, a, _ *Host) { block(relay, a) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			relay, a, b, _ := triangle(t)
			testkit.Check(t, download(t.Context(), a, b.ID()))
			ban(relay, a, b)
			await(t, "the circuit is closed", func() bool { return !a.Connected(b.ID()) && !b.Connected(a.ID()) })
			a.missing.found(b.ID()) // so that it looks for a relay again at once
			if err := download(t.Context(), a, b.ID()); err == nil || b.Connected(a.ID()) {
				t.Errorf("it got through again: %v", err)
			}
		})
	}
}

func TestACircuitGivesWayToADirectConnection(t *testing.T) {
	t.Parallel()
	relay := newHost(t, 1, Options{}, anyPort)
	a, b := newHost(t, 2, Options{}, anyPort), newHost(t, 3, Options{})
	for _, h := range []*Host{a, b} {
		testkit.Check(t, h.Connect(t.Context(), relay.Info(relay.ID())))
		await(t, "the relay has identified it", func() bool { return relay.Newer(h.ID()) })
	}
	testkit.Check(t, download(t.Context(), a, b.ID()))
	await(t, "the circuit is replaced", func() bool { return a.Reach(b.ID()) == Direct && relay.Circuits() == 0 })
	testkit.Check(t, download(t.Context(), a, b.ID()))
}

func TestPeersThatCanBeDialledUseNoRelay(t *testing.T) {
	var hosts []*Host
	for i := range uint64(4) {
		h := newHost(t, i, Options{}, anyPort)
		for _, other := range hosts {
			h.Learn(other.ID(), other.RawAddrs(other.ID()))
			testkit.Check(t, download(t.Context(), h, other.ID()))
		}
		hosts = append(hosts, h)
	}
	for _, h := range hosts {
		if h.BehindNAT() || len(h.Relays()) > 0 || len(h.Addrs()) != 1 {
			t.Errorf("it has the relays %v and the addresses %v", h.Relays(), h.Addrs())
		}
	}
}

func TestARefusalShowsThatAPeerHasStoppedUnlessItIsBehindARelay(t *testing.T) {
	relay, h := newHost(t, 1, Options{}, anyPort), newHost(t, 2, Options{})
	testkit.Check(t, h.Connect(t.Context(), relay.Info(relay.ID())))
	_, absent := identityOf(t, 3)
	h.Learn(absent, [][]byte{ma.StringCast(testkit.ReservedAddr(t)).Bytes()})
	if err := h.Dial(t.Context(), absent); !errors.Is(err, syscall.ECONNREFUSED) || len(h.Peerstore().Addrs(absent)) != 1 {
		t.Errorf("%v; its addresses are now %v", err, h.Peerstore().Addrs(absent))
	}
	h.Learn(absent, [][]byte{circuitThrough(relay.Addrs()[0], relay.ID()).Bytes()})
	if err := h.Dial(t.Context(), absent); err == nil || errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("with a relay: %v", err)
	}
}

func TestAFilteredAddressIsNeitherDialledNorAnnounced(t *testing.T) {
	const filtered, allowed = "/ip4/127.0.0.1/", "/ip6/::1/"
	other := newHost(t, 1, Options{}, anyPort)
	h := newHost(t, 2, Options{Filter: []netip.Prefix{loopback}, Announce: []string{allowed + "tcp/4700"}}, anyPort)
	h.Learn(other.ID(), other.RawAddrs(other.ID()))
	if err := h.Dial(t.Context(), other.ID()); err == nil || len(other.Network().Conns()) > 0 {
		t.Errorf("the dial gave %v", err)
	}
	told := fmt.Sprint(h.Addrs(), h.Info(h.ID()), h.BestAddrs(h.ID(), 4), h.Info(other.ID()), h.BestAddrs(other.ID(), 4))
	if strings.Contains(told, filtered) || !strings.Contains(told, allowed) {
		t.Errorf("it tells others %s", told)
	}
	for addr, want := range map[string]bool{
		"/ip6/::ffff:127.0.0.1/tcp/1": false, "/ip4/127.0.0.9/udp/1/quic-v1": false, "/dns4/home.example/tcp/1": true,
		circuitThrough(other.Addrs()[0], other.ID()).String(): false, circuitThrough(nil, other.ID()).String(): true,
	} {
		if h.filter.allows(ma.StringCast(addr)) != want {
			t.Errorf("%s: allowed is not %v", addr, want)
		}
	}
}

func TestEachNetworkHasItsOwnValidMDNSName(t *testing.T) {
	names := map[string]bool{}
	for _, key := range [][]byte{nil, testkit.Bytes(1, 32), testkit.Bytes(2, 32)} {
		name := mdnsService(key)
		if label, _ := strings.CutSuffix(name[1:], "._udp"); len(label) > 15 || names[name] {
			t.Errorf("%q is too long, or not its own", name)
		}
		names[name] = true
	}
}
