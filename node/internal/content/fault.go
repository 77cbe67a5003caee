package content

import (
	"context"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/store"
)

// faultPoll is how often the store is asked whether it can write.
const faultPoll = 2 * time.Second

// RunFaultWatch logs when the store stops and starts taking writes, until ctx
// ends. If files go out of reach with it, as on a disk that is not mounted, it
// tells the other holders, so that none of them counts on those copies.
func (s *Service) RunFaultWatch(ctx context.Context) {
	var unreadable []cid.Cid
	for faulty := false; ; {
		err := s.Store.Fault()
		switch {
		case err != nil && !faulty:
			s.Log.Warn("the store takes no new files, and this peer hands on its share of the names", "cause", err)
			unreadable = s.Store.Select(func(f store.File) bool { return f.Unreadable })
			s.announceCopies(unreadable)
		case err == nil && faulty:
			s.Log.Info("the store takes new files again")
			s.announceCopies(unreadable)
		}
		faulty = err != nil
		select {
		case <-ctx.Done():
			return
		case <-time.After(faultPoll):
		}
	}
}

func (s *Service) announceCopies(roots []cid.Cid) {
	for _, root := range roots {
		s.copyChanged(root)
	}
}
