package p2p

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"

	"peerd/internal/lab/testkit"
)

func identityOf(t *testing.T, seed uint64) (crypto.PrivKey, peer.ID) {
	key, _, err := crypto.GenerateEd25519Key(testkit.Random(seed, 64))
	testkit.Check(t, err)
	id, err := peer.IDFromPrivateKey(key)
	testkit.Check(t, err)
	return key, id
}

// releaseOne returns the certificate and checks of a peer of release 1 that started at the given time.
func releaseOne(t *testing.T, key crypto.PrivKey, started time.Time) *tls.Config {
	identity, err := libp2ptls.NewIdentity(key, libp2ptls.WithCertTemplate(&x509.Certificate{
		SerialNumber: big.NewInt(1), NotBefore: started.Add(-time.Hour), NotAfter: started.AddDate(100, 0, 0),
	}))
	testkit.Check(t, err)
	config, _ := identity.ConfigForPeer("")
	return config
}

// dial shakes hands with a server, and returns both ends' errors.
func dial(t *testing.T, client sec.SecureTransport, server *tls.Config, expected peer.ID) (certificate *x509.Certificate, err error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	defer l.Close()
	dialled, err := net.Dial("tcp", l.Addr().String())
	testkit.Check(t, err)
	defer dialled.Close()
	accepted, err := l.Accept()
	testkit.Check(t, err)
	defer accepted.Close()
	served, secured := make(chan error), tls.Server(accepted, server)
	go func() { served <- secured.HandshakeContext(t.Context()) }()
	_, err = client.SecureOutbound(t.Context(), dialled, expected)
	if err = errors.Join(err, <-served); err != nil {
		return nil, err
	}
	return secured.ConnectionState().PeerCertificates[0], nil
}

func TestClocksDoNotMatterToTheHandshake(t *testing.T) {
	own, _ := identityOf(t, 1)
	other, otherID := identityOf(t, 2)
	client, err := newHandshaker(libp2ptls.ID, own, nil, newTwins())
	testkit.Check(t, err)
	for _, theirs := range []time.Time{time.Unix(0, 0), time.Now().Add(2 * time.Hour), time.Now().AddDate(56, 0, 0)} {
		ours, err := dial(t, client, releaseOne(t, other, theirs), otherID)
		testkit.Check(t, err)
		roots := x509.NewCertPool()
		roots.AddCert(ours)
		if _, err := ours.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: theirs}); err != nil {
			t.Errorf("a peer of release 1 refuses ours at %v: %v", theirs, err)
		}
	}
}

func TestTheHandshakeStillChecksWhoAnswers(t *testing.T) {
	own, _ := identityOf(t, 1)
	other, otherID := identityOf(t, 2)
	third, _ := identityOf(t, 3)
	client, err := newHandshaker(libp2ptls.ID, own, nil, newTwins())
	testkit.Check(t, err)
	if _, err := dial(t, client, releaseOne(t, third, time.Now()), otherID); !errors.As(err, new(sec.ErrPeerIDMismatch)) {
		t.Errorf("another peer: %v", err)
	}
	borrowed := releaseOne(t, third, time.Now())
	borrowed.Certificates[0].Certificate = releaseOne(t, other, time.Now()).Certificates[0].Certificate
	if _, err := dial(t, client, borrowed, otherID); err == nil {
		t.Error("a certificate passed without its key")
	}
}

// Over QUIC it is libp2p's own check that refuses the certificate of a peer of release 1.
func TestARefusedDateIsBlamedOnTheClock(t *testing.T) {
	own, _ := identityOf(t, 1)
	other, otherID := identityOf(t, 2)
	stock, err := libp2ptls.New(libp2ptls.ID, own, nil)
	testkit.Check(t, err)
	_, err = dial(t, stock, releaseOne(t, other, time.Now().Add(2*time.Hour)), otherID)
	err = errors.Join(errors.New("failed to negotiate security protocol"), err)
	if problem := explain(err, []peer.AddrInfo{{}}, nil); !strings.Contains(problem, "clock") || strings.Contains(problem, "key") {
		t.Errorf("%v is explained as: %s", err, problem)
	}
}

func TestProviderRecordsAgeWhateverTheWallClockDoes(t *testing.T) {
	for _, step := range []time.Duration{-1000 * time.Hour, 1000 * time.Hour} {
		table, start := newRecordTable(peerOf(0), holdsNothing), time.Now()
		table.add(1, "before", start)
		table.stepped = func() time.Duration { return step }
		table.add(2, "after", start.Add(step+2*time.Hour))
		if !table.has(1, "before") {
			t.Errorf("a step of %v expired a record", step)
		}
		table.add(2, "after", start.Add(step+49*time.Hour))
		if table.has(1, "before") {
			t.Errorf("after a step of %v a record outlived its two days", step)
		}
	}
}
