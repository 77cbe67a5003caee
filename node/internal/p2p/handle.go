package p2p

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// Handle serves a protocol's streams until stop is called, which resets them
// and waits for serve to return. A stream is reset then in any case.
func (h *Host) Handle(id protocol.ID, serve func(context.Context, network.Stream)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.RWMutex // each stream holds it for reading
	h.SetStreamHandler(id, func(s network.Stream) {
		defer Own(ctx, s)()
		if !serving.TryRLock() {
			return
		}
		defer serving.RUnlock()
		serve(ctx, s)
	})
	return func() {
		cancel()
		serving.Lock() // for good: it turns later streams away
	}
}

// Own resets s when ctx ends or the result is called.
func Own(ctx context.Context, s network.Stream) (reset func()) {
	forget := context.AfterFunc(ctx, func() { _ = s.Reset() })
	return func() {
		forget()
		_ = s.Reset()
	}
}

// boundStreams is a host whose streams end with the context that opened them,
// for a library that would otherwise wait a minute on a dead peer.
type boundStreams struct{ host.Host }

func (b boundStreams) NewStream(ctx context.Context, id peer.ID, protos ...protocol.ID) (network.Stream, error) {
	s, err := b.Host.NewStream(ctx, id, protos...)
	if err == nil {
		Own(ctx, s)
	}
	return s, err
}
