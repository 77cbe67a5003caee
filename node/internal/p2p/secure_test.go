package p2p

import (
	"bytes"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/net/pnet"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

// tapped records what is written to a socket.
type tapped struct {
	net.Conn
	written bytes.Buffer
}

func (t *tapped) Write(p []byte) (int, error) {
	t.written.Write(p)
	return t.Conn.Write(p)
}

// connect runs the handshake between two ends with the given network keys.
func connect(t *testing.T, keys [2]byte) (ends [2]sec.SecureConn, tap *tapped, errs [2]error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	defer l.Close()
	dialled, err := net.Dial("tcp", l.Addr().String())
	testkit.Check(t, err)
	accepted, err := l.Accept()
	testkit.Check(t, err)
	tap = &tapped{Conn: dialled}
	var server peer.ID
	var running sync.WaitGroup
	for i, socket := range []net.Conn{accepted, tap} {
		t.Cleanup(func() { socket.Close() })
		identity, _, _ := crypto.GenerateEd25519Key(testkit.Random(uint64(i), 64))
		peers, err := pstoremem.NewPeerstore()
		testkit.Check(t, err)
		t.Cleanup(func() { peers.Close() })
		transport, err := tlsTransport{peers: peers, twins: newTwins()}.build(wire.KeyedTLSProtocol, identity, nil)
		testkit.Check(t, err)
		keyed, err := pnet.NewProtectedConn(bytes.Repeat(keys[i:i+1], 32), socket)
		testkit.Check(t, err)
		if i == 0 {
			server, _ = peer.IDFromPrivateKey(identity)
			running.Go(func() { ends[0], errs[0] = transport.SecureInbound(t.Context(), keyed, "") })
		} else {
			ends[1], errs[1] = transport.SecureOutbound(t.Context(), keyed, server)
		}
	}
	running.Wait()
	return ends, tap, errs
}

func TestTheKeyHidesTheHandshakeAndTLSAloneTheRest(t *testing.T) {
	ends, tap, errs := connect(t, [2]byte{1, 1})
	if errs != [2]error{} {
		t.Fatal(errs)
	}
	data := testkit.Bytes(1, 1<<20)
	var running sync.WaitGroup
	for _, end := range ends {
		running.Go(func() {
			for rest, n := data, 1; len(rest) > 0; rest, n = rest[min(n, len(rest)):], 3*n {
				_, _ = end.Write(rest[:min(n, len(rest))]) // the other end misses what fails
			}
		})
		running.Go(func() {
			if got, err := io.ReadAll(io.LimitReader(end, int64(len(data)))); !bytes.Equal(got, data) {
				t.Errorf("got %d other bytes: %v", len(got), err)
			}
		})
	}
	running.Wait()
	sent, fullRecord := tap.written.Bytes(), []byte{23, 3, 3, 0x40, 0x11}
	if bytes.Contains(sent[:keyedBytes], []byte("libp2p")) || !bytes.Contains(sent[keyedBytes:], fullRecord) || bytes.Contains(sent, data[1<<19:][:16]) {
		t.Error("the socket shows the handshake or the content, or no plain TLS record")
	}
}

func TestAnotherKeyGetsNoSession(t *testing.T) {
	if _, _, errs := connect(t, [2]byte{1, 2}); errs[0] == nil || errs[1] == nil {
		t.Error(errs)
	}
}
