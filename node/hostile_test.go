package node_test

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	libp2pnet "github.com/libp2p/go-libp2p/core/network"
	libp2ppeer "github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

// stranger is a stock libp2p host with a peer's network key.
type stranger struct {
	host.Host
	t  *testing.T
	to libp2ppeer.AddrInfo
}

func (p *peer) stranger() stranger {
	f, err := os.Open(filepath.Join(p.cfg.Data, "swarm.key"))
	testkit.Check(p.t, err)
	defer f.Close()
	key, err := pnet.DecodeV1PSK(f)
	testkit.Check(p.t, err)
	h, err := libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.PrivateNetwork(key),
		libp2p.DisableMetrics(), libp2p.ResourceManager(new(libp2pnet.NullResourceManager)))
	testkit.Check(p.t, err)
	p.t.Cleanup(func() { h.Close() })
	to, err := libp2ppeer.AddrInfoFromString(p.addr())
	testkit.Check(p.t, err)
	testkit.Check(p.t, h.Connect(p.t.Context(), *to))
	return stranger{h, p.t, *to}
}

func frames(messages ...proto.Message) (raw []byte) {
	for _, m := range messages {
		raw, _ = wire.Append(raw, m)
	}
	return raw
}

// send writes on a new stream, and reads until the peer ends it.
func (s stranger) send(id protocol.ID, raw []byte) {
	if stream, err := s.NewStream(s.t.Context(), s.to.ID, id); err == nil {
		_, _ = stream.Write(raw)
		_ = stream.CloseWrite()
		_, _ = io.Copy(io.Discard, stream)
		_ = stream.Reset()
	}
}

func (s stranger) thrice(id protocol.ID, raw []byte) {
	for range 3 {
		s.send(id, raw)
	}
}

// offer signs a manifest of its own, and asks for a copy.
func (s stranger) offer(root cid.Cid, size uint64) {
	m := &wire.Manifest{Cid: root.Bytes(), Publisher: []byte(s.ID()), Size: size, Copies: 2, Sequence: 1}
	signed := []byte("peerd manifest 1\x00")
	for _, n := range []uint64{size, 2, 1} {
		signed = binary.BigEndian.AppendUint64(signed, n)
	}
	m.Signature, _ = s.Peerstore().PrivKey(s.ID()).Sign(append(signed, m.GetCid()...))
	s.send(wire.CopiesProtocol, frames(&wire.CopyRequest{Offer: true, Holdings: []*wire.Holding{{Manifest: m, State: wire.CopyState_COPY_STATE_WHOLE}}}))
}

// serve claims to hold every file, and answers every want with the same bytes.
func (s stranger) serve(answer []byte) {
	s.SetStreamHandler(wire.CopiesProtocol, func(stream libp2pnet.Stream) {
		defer stream.Close()
		var request wire.CopyRequest
		_ = wire.Read(bufio.NewReader(stream), &request)
		for _, h := range request.GetHoldings() {
			h.State = wire.CopyState_COPY_STATE_WHOLE
		}
		_ = wire.Write(stream, &wire.CopyReply{Holdings: request.GetHoldings()})
	})
	s.SetStreamHandler(wire.TransferProtocol, func(stream libp2pnet.Stream) {
		defer stream.Close()
		r := bufio.NewReader(stream)
		for err := wire.Read(r, new(wire.Open)); err == nil; {
			if err = wire.Read(r, new(wire.Want)); err == nil {
				_, err = stream.Write(answer)
			}
		}
	})
}

func rawCID(data []byte) cid.Cid {
	c, _ := cid.V1Builder{Codec: cid.Raw, MhType: 0x12}.Sum(data)
	return c
}

func TestAPeerThatBreaksTheRulesIsCutOffWhileOthersAreServed(t *testing.T) {
	t.Parallel()
	block := testkit.Bytes(1, 100<<10)
	answer := append(frames(&wire.Block{Size: uint32(len(block))}), block...)
	for name, offend := range map[string]func(s stranger){
		"oversized": func(s stranger) { s.thrice(wire.TransferProtocol, binary.AppendUvarint(nil, 1<<40)) },
		"malformed": func(s stranger) { s.thrice(wire.CopiesProtocol, []byte{3, 0xff, 0xff, 0xff}) },
		"impossible load": func(s stranger) {
			s.thrice(wire.LinkProtocol, frames(&wire.Hello{}, &wire.Envelope{Body: &wire.Envelope_Gossip{Gossip: &wire.Gossip{Storage: float32(math.NaN())}}}))
		},
		"flood": func(s stranger) {
			walkers := frames(&wire.Envelope{Body: &wire.Envelope_Walkers{Walkers: &wire.Walkers{Key: []byte("k"), Set: 1, Steps: 1, Ttl: 1}}})
			s.send(wire.LinkProtocol, append(frames(&wire.Hello{}), bytes.Repeat(walkers, 200_000)...))
		},
		"false size": func(s stranger) {
			s.serve(answer)
			s.offer(rawCID(block), 1000)
		},
		"bad blocks": func(s stranger) {
			s.serve(answer)
			for i := range 3 {
				s.offer(rawCID([]byte{byte(i)}), 1<<20)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			peers := line(t, 2)
			s, f := peers[0].stranger(), peers[0].put(2, 1<<20)
			used := peers[0].status().UsedBytes
			offend(s)
			peers[0].awaitMetric("peerd_peers_cut_off_total", 1)
			testkit.Eventually(t, func() error {
				if _, err := s.NewStream(t.Context(), s.to.ID, wire.TransferProtocol); err == nil || peers[0].status().Connections != 1 {
					return errors.New("it is still connected")
				}
				return nil
			})
			if peers[1].get(f); peers[0].status().UsedBytes != used {
				t.Errorf("%d bytes of it were kept", peers[0].status().UsedBytes-used)
			}
		})
	}
}

func TestAPeerThatHoldsStreamsOpenHasALimitOfItsOwn(t *testing.T) {
	t.Parallel()
	peers := line(t, 2)
	s, f := peers[0].stranger(), peers[0].put(1, 1000<<10)
	served := 0
	for range 200 {
		stream, err := s.NewStream(t.Context(), s.to.ID, wire.TransferProtocol)
		testkit.Check(t, err)
		_, _ = stream.Write(frames(&wire.Open{}, &wire.Want{Cids: [][]byte{rawCID(nil).Bytes()}}))
		if wire.Read(bufio.NewReader(stream), new(wire.Block)) == nil {
			served++
		}
	}
	if peers[1].get(f); served != 128 {
		t.Errorf("%d streams of one peer were served at once", served)
	}
}
