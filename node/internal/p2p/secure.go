package p2p

import (
	"context"
	"errors"
	"net"
	"reflect"
	"sync"
	"time"

	pool "github.com/libp2p/go-buffer-pool"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"

	"peerd/protocol/wire"
)

const (
	// keyedBytes is how much of each direction of [wire.KeyedTLSProtocol] passes
	// through the network key's cipher. The TLS handshake has to end within it,
	// so only holders of the key get a session; beyond it, a second cipher would
	// protect nothing more and cost a third of a transfer's time.
	keyedBytes = 16 << 10
	// frameBytes is the largest frame of the multiplexer, which is one system call.
	frameBytes = 256 << 10
	// recordBytes is the most that TLS puts in one record.
	recordBytes = 16 << 10
)

// secureOptions sets up TLS and the multiplexer. Stock libp2p hosts get stock TLS.
func secureOptions(private bool, transport tlsTransport) []libp2p.Option {
	muxer := *yamux.DefaultTransport
	muxer.MaxMessageSize = frameBytes
	// Waking for these is most of what an idle peer does. The rings notice a silent peer sooner.
	muxer.KeepAliveInterval, muxer.MeasureRTTInterval = time.Minute, 10*time.Minute
	options := []libp2p.Option{libp2p.Muxer(yamux.ID, &muxer), libp2p.Peerstore(transport.peers)}
	if private {
		options = append(options, libp2p.Security(wire.KeyedTLSProtocol, transport.build))
	}
	return append(options, libp2p.Security(libp2ptls.ID, transport.build))
}

// tlsTransport is a [handshaker] over a [lane].
type tlsTransport struct {
	sec.SecureTransport
	peers peerstore.Peerstore
	twins *twins
}

func (t tlsTransport) build(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (_ sec.SecureTransport, err error) {
	t.SecureTransport, err = newHandshaker(id, key, muxers, t.twins)
	return t, err
}

func (t tlsTransport) SecureInbound(ctx context.Context, conn net.Conn, p peer.ID) (sec.SecureConn, error) {
	return t.secure(conn, func(l *lane) (sec.SecureConn, error) { return t.SecureTransport.SecureInbound(ctx, l, p) })
}

func (t tlsTransport) SecureOutbound(ctx context.Context, conn net.Conn, p peer.ID) (sec.SecureConn, error) {
	return t.secure(conn, func(l *lane) (sec.SecureConn, error) { return t.SecureTransport.SecureOutbound(ctx, l, p) })
}

func (t tlsTransport) secure(conn net.Conn, handshake func(*lane) (sec.SecureConn, error)) (sec.SecureConn, error) {
	l := &lane{Conn: conn}
	keyed := t.ID() == wire.KeyedTLSProtocol
	if keyed {
		// libp2p's keyed connection embeds the plain one, and has no method for it.
		plain, ok := reflect.Indirect(reflect.ValueOf(conn)).FieldByName("Conn").Interface().(net.Conn)
		if !ok {
			return nil, errors.New("no connection lies below the network key's")
		}
		l = &lane{Conn: plain, keyed: conn, toRead: keyedBytes, toWrite: keyedBytes}
	}
	secured, err := handshake(l)
	if err != nil {
		return nil, err
	}
	if keyed && (l.toRead == 0 || l.toWrite == 0) {
		return nil, errors.Join(errors.New("the handshake did not end under the network key"), secured.Close())
	}
	if socket, ok := l.Conn.(interface{ SetKeepAlive(on bool) error }); ok {
		_ = socket.SetKeepAlive(false) // the multiplexer has its own, and two only add traffic
	}
	if rtt := leastRTT(l.Conn); rtt > 0 { // a circuit has no socket of its own
		_ = t.peers.Put(secured.RemotePeer(), rttKey, rtt) // in memory it cannot fail
	}
	return &gathering{SecureConn: secured, lane: l}, nil
}

// lane lies between TLS and the socket.
type lane struct {
	net.Conn
	keyed  net.Conn // the same socket, under the network key
	toRead int      // bytes still to come through keyed

	mu       sync.Mutex // held during a write
	toWrite  int
	gathered []byte // nil unless records are being gathered
}

func (l *lane) Read(p []byte) (int, error) {
	if l.toRead == 0 {
		return l.Conn.Read(p)
	}
	n, err := l.keyed.Read(p[:min(len(p), l.toRead)])
	l.toRead -= n
	return n, err
}

func (l *lane) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.gathered != nil {
		l.gathered = append(l.gathered, p...)
		return len(p), nil
	}
	return l.send(p)
}

// send needs mu.
func (l *lane) send(p []byte) (n int, err error) {
	if l.toWrite > 0 {
		n, err = l.keyed.Write(p[:min(len(p), l.toWrite)])
		l.toWrite -= n
		if err != nil || n == len(p) {
			return n, err
		}
	}
	rest, err := l.Conn.Write(p[n:])
	return n + rest, err
}

// gathering sends all the TLS records of one write in one system call.
type gathering struct {
	sec.SecureConn
	lane    *lane
	writing sync.Mutex
}

func (g *gathering) Write(p []byte) (int, error) {
	g.writing.Lock()
	defer g.writing.Unlock()
	if len(p) <= recordBytes {
		return g.SecureConn.Write(p)
	}
	l, buf := g.lane, pool.Get(len(p)+recordBytes)
	defer pool.Put(buf)
	l.mu.Lock()
	l.gathered = buf[:0]
	l.mu.Unlock()
	n, err := g.SecureConn.Write(p)
	l.mu.Lock()
	defer l.mu.Unlock()
	records := l.gathered
	l.gathered = nil
	if err != nil {
		return n, err
	}
	if _, err := l.send(records); err != nil {
		return 0, err
	}
	return n, nil
}

// Close does not wait behind a write that is stuck, as TLS's farewell would.
func (g *gathering) Close() error {
	if !g.writing.TryLock() {
		return g.lane.Close()
	}
	defer g.writing.Unlock()
	return g.SecureConn.Close()
}
