package content

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"peerd/internal/loop"
	"peerd/protocol"
	"peerd/protocol/copies"
	"peerd/protocol/find"
	"peerd/protocol/transfer"
	"peerd/protocol/walk"
)

const (
	// dhtTimeout bounds a look-up, which would otherwise wait for every dead peer on its way.
	dhtTimeout = 10 * time.Second
	// surveyEvery paces the searches for a file's sharers, which begin with at most maxLikely holders.
	surveyEvery = 2 * time.Second
	maxLikely   = 16
	// foundBySharers says that this peer knew the file's holders, as its publisher or as one of them.
	foundBySharers = "known"
)

// finder runs a [find.Finder] for one download. Its lower-case methods belong to
// the download's goroutine. The others are the machine's, and run inside the loop.
type finder struct {
	service *Service
	loop    *loop.Loop
	root    cid.Cid
	session *transfer.Session
	machine *find.Finder
	ctx     context.Context
	cancel  context.CancelFunc
	lookups sync.WaitGroup

	// sought spares a download that never searches from entering the loop.
	sought bool
	slack  time.Duration
	// surveyedAt is when the sharers were last looked for, or zero.
	surveyedAt time.Time

	// These belong to the loop. holders were found by the machine, and folders are those
	// that the file lies in. endSurveys cancels the searches for their sharers.
	holders    []peer.ID
	folders    []cid.Cid
	surveys    int
	endSurveys []func()
}

func (s *Service) newFinder(ctx context.Context, root cid.Cid, session *transfer.Session, opts fetchOptions) *finder {
	f := &finder{service: s, loop: s.cfg.Overlay.Loop(), root: root, session: session}
	f.ctx, f.cancel = context.WithCancel(ctx)
	cfg := find.Config{Env: s.cfg.Overlay.Env(), Gossip: s.cfg.Overlay.Gossip(), Walk: s.cfg.Overlay.Walk(), DHT: f, Folders: f.Folders}
	f.machine = find.New(cfg, find.Request{Key: keyOf(root), Download: f, Locate: opts.partial || opts.background, Timeout: opts.timeout})
	return f
}

func (f *finder) seek() {
	first := !f.sought
	f.sought = true
	f.loop.Do(func() {
		f.machine.Seek()
		f.slack = f.machine.Slack()
		if first {
			for _, id := range f.service.cfg.Copies().Sharers(f.root) {
				f.session.Add(transfer.Holder{ID: protocol.PeerID(id)})
			}
		}
	})
}

// surveySharers follows a holder that lacks a block. The file may be split, and its
// sharers know of each other, so it asks those at hand. It does so again only if the download is stuck.
func (f *finder) surveySharers(delivered []protocol.PeerID, stuck bool) {
	due := f.surveyedAt.IsZero() || stuck && time.Since(f.surveyedAt) > surveyEvery
	if !due {
		return
	}
	f.sought, f.surveyedAt = true, time.Now()
	f.loop.Do(func() {
		if f.surveys > 0 {
			return
		}
		likely := slices.Clone(f.holders)
		for _, id := range delivered {
			likely = append(likely, peer.ID(id))
		}
		found := func(s copies.Source) { f.session.Add(transfer.Holder{ID: protocol.PeerID(s.ID)}) }
		f.endSurveys = nil
		for _, root := range append([]cid.Cid{f.root}, f.folders...) {
			f.surveys++
			f.endSurveys = append(f.endSurveys, f.service.cfg.Copies().Survey(root, likely, found, func(copies.Location) { f.surveys-- }))
		}
	})
}

func (f *finder) giveUp() (givenUp bool) {
	f.loop.Do(func() { givenUp = f.machine.GiveUp() })
	return givenUp
}

func (f *finder) describe(r *Result) {
	var found find.Result
	if f.sought {
		f.loop.Do(func() { found = f.machine.Result() })
	}
	r.FoundBy, r.Holder, r.Trail = string(found.By), found.Holder, found.Trail
	if f.sought && r.FoundBy == "" {
		r.FoundBy = foundBySharers
	}
}

func (f *finder) close() {
	if f.sought {
		f.loop.Do(func() {
			f.machine.Close()
			for _, end := range f.endSurveys {
				end()
			}
		})
	}
	f.cancel()
	f.lookups.Wait()
}

// Add implements [find.Download].
func (f *finder) Add(h walk.Holder) {
	f.service.cfg.Host.Learn(peer.ID(h.ID), h.Addrs)
	if len(f.holders) < maxLikely && !slices.Contains(f.holders, peer.ID(h.ID)) {
		f.holders = append(f.holders, peer.ID(h.ID))
	}
	f.session.Add(transfer.Holder{ID: h.ID, Via: h.Via})
}

// Deliver implements [find.Download].
func (f *finder) Deliver(file walk.File) bool {
	genuine := f.session.Deliver(file.Holder.ID, f.root, file.Content)
	if genuine {
		f.service.cfg.Metrics.TransferBytes.WithLabelValues("received").Add(float64(len(file.Content)))
	}
	return genuine
}

// Started implements [find.Download].
func (f *finder) Started() bool { return !f.session.State().Progress.IsZero() }

// Enabled implements [find.DHT].
func (f *finder) Enabled() bool { return f.service.dhtFallback.Load() }

// Empty implements [find.DHT].
func (f *finder) Empty() bool { return f.service.cfg.Host.DHT.RoutingTable().Size() == 0 }

// Providers implements [find.DHT].
func (f *finder) Providers(key protocol.Key, found func(protocol.PeerID), done func()) (cancel func()) {
	host, root := f.service.cfg.Host, f.rootFor(key)
	ctx, cancel := context.WithTimeout(f.ctx, dhtTimeout)
	f.lookups.Go(func() {
		defer cancel()
		for provider := range host.DHT.FindProvidersAsync(ctx, root, 0) {
			if provider.ID != host.ID() {
				host.Peerstore().AddAddrs(provider.ID, provider.Addrs, peerstore.TempAddrTTL)
				f.loop.Do(func() { found(protocol.PeerID(provider.ID)) })
			}
		}
		f.loop.Do(done)
	})
	return cancel
}

// rootFor undoes keyOf. Unlike rootOf it also takes the download's own CID in whatever version.
func (f *finder) rootFor(key protocol.Key) cid.Cid {
	if key == keyOf(f.root) {
		return f.root
	}
	return rootOf(key)
}

// Folders is [find.Config.Folders].
func (f *finder) Folders(_ protocol.Key, done func([]protocol.Key)) (cancel func()) {
	return f.service.cfg.FoldersWith(f.root, func(roots []cid.Cid) {
		f.folders = roots
		var keys []protocol.Key
		for _, root := range roots {
			keys = append(keys, keyOf(root))
		}
		done(keys)
	})
}
