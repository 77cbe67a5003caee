package p2p

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"math/big"
	"net"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

// The first and the last moment that a certificate can name (RFC 5280).
var (
	earliest = time.Date(1950, 1, 1, 0, 0, 0, 0, time.UTC)
	latest   = time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
)

var errOwnIdentity = errors.New("the other end has this peer's own identity")

// timeless makes a certificate that is valid by any clock. libp2p's own is valid
// from an hour before its making, so a peer whose clock is behind refuses it.
func timeless(process uint64) libp2ptls.IdentityOption {
	serial := new(big.Int).SetUint64(process)
	return libp2ptls.WithCertTemplate(&x509.Certificate{
		SerialNumber: serial, NotBefore: earliest, NotAfter: latest, Subject: pkix.Name{SerialNumber: serial.String()},
	})
}

// handshaker is libp2p's TLS handshake without its dependence on the clocks, for
// which libp2p's transport has no option. A certificate's dates protect nothing
// here: its key lives in one process's memory, and the peer's own key signs it.
type handshaker struct {
	id       protocol.ID
	self     peer.ID
	identity *libp2ptls.Identity
	muxers   []string
	twins    *twins
}

func newHandshaker(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer, twins *twins) (_ *handshaker, err error) {
	h := &handshaker{id: id, twins: twins}
	for _, m := range muxers {
		h.muxers = append(h.muxers, string(m.ID))
	}
	h.self, err = peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	h.identity, err = libp2ptls.NewIdentity(key, timeless(twins.process))
	return h, err
}

func (h *handshaker) ID() protocol.ID { return h.id }

func (h *handshaker) SecureInbound(ctx context.Context, conn net.Conn, expected peer.ID) (sec.SecureConn, error) {
	return h.shake(ctx, tls.Server, conn, expected)
}

func (h *handshaker) SecureOutbound(ctx context.Context, conn net.Conn, expected peer.ID) (sec.SecureConn, error) {
	return h.shake(ctx, tls.Client, conn, expected)
}

// shake accepts any peer if expected is empty. It closes conn if it fails.
func (h *handshaker) shake(ctx context.Context, side func(net.Conn, *tls.Config) *tls.Conn, conn net.Conn, expected peer.ID) (sec.SecureConn, error) {
	s := &session{local: h.self}
	config, _ := h.identity.ConfigForPeer(expected) // the channel serves the check that is replaced here
	config.VerifyPeerCertificate = func(chain [][]byte, _ [][]*x509.Certificate) error { return s.verify(chain, expected) }
	config.NextProtos = slices.Concat(h.muxers, config.NextProtos)
	s.Conn = side(conn, config)
	err := s.HandshakeContext(ctx)
	switch {
	case err != nil:
	case s.remote == "":
		err = errors.New("the other end showed no certificate")
	case s.remote == h.self:
		// Only now, so that both ends have seen the other's certificate.
		err = errOwnIdentity
		if s.serial.Uint64() != h.twins.process {
			host, _, _ := net.SplitHostPort(conn.RemoteAddr().String()) // a socket's address has both
			h.twins.report(host, time.Now())
		}
	}
	if err != nil {
		_ = conn.Close() // the handshake's error says more
		return nil, err
	}
	if muxer := s.ConnectionState().NegotiatedProtocol; slices.Contains(h.muxers, muxer) {
		s.state = network.ConnectionState{StreamMultiplexer: protocol.ID(muxer), UsedEarlyMuxerNegotiation: true}
	}
	return s, nil
}

// session is a TLS connection with a peer that has proved its ID.
type session struct {
	*tls.Conn
	local, remote peer.ID
	key           crypto.PubKey
	serial        *big.Int // of the other end's certificate
	state         network.ConnectionState
}

// verify has libp2p check all of a certificate but its dates.
func (s *session) verify(chain [][]byte, expected peer.ID) error {
	if len(chain) != 1 {
		return errors.New("expected exactly one certificate")
	}
	cert, err := x509.ParseCertificate(chain[0])
	if err != nil {
		return err
	}
	cert.NotBefore, cert.NotAfter = earliest, latest
	key, err := libp2ptls.PubKeyFromCertChain([]*x509.Certificate{cert})
	if err != nil {
		return err
	}
	id, err := peer.IDFromPublicKey(key)
	if err != nil {
		return err
	}
	if expected != "" && id != expected {
		return sec.ErrPeerIDMismatch{Expected: expected, Actual: id}
	}
	s.remote, s.key, s.serial = id, key, cert.SerialNumber
	return nil
}

func (s *session) LocalPeer() peer.ID                 { return s.local }
func (s *session) RemotePeer() peer.ID                { return s.remote }
func (s *session) RemotePublicKey() crypto.PubKey     { return s.key }
func (s *session) ConnState() network.ConnectionState { return s.state }
