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
func (m *Maintenance) RunFaultWatch(ctx context.Context) {
	var unreadable []cid.Cid
	faulty := false
	for {
		err := m.store.Fault()
		switch {
		case err != nil && !faulty:
			m.log.Warn("the store takes no new files, and this peer hands on its share of the names", "cause", err)
			unreadable = m.store.Select(func(f store.File) bool { return f.Unreadable })
			m.announceCopies(unreadable)
		case err == nil && faulty:
			m.log.Info("the store takes new files again")
			m.announceCopies(unreadable)
		}
		faulty = err != nil
		select {
		case <-ctx.Done():
			return
		case <-time.After(faultPoll):
		}
	}
}

func (m *Maintenance) announceCopies(roots []cid.Cid) {
	for _, root := range roots {
		m.copyChanged(root)
	}
}
