package names

import (
	"context"
	"time"
)

// leaveWait bounds each of the two waits of a peer that leaves for good.
const leaveWait = 2 * time.Minute

// Finish waits until this peer's names are on the rings, since no other peer can
// sign them. It fails only if ctx ends.
func (s *Service) Finish(ctx context.Context) error {
	s.nudge()
	s.await(ctx, leaveWait, func() bool {
		unlisted, folders := s.ledger.backlog()
		return unlisted+folders == 0 || s.Stranded()
	})
	return ctx.Err()
}

// Leave hands over the records that this peer keeps. There is no way back onto
// the rings, so it cannot be cancelled, and the peer must stop afterwards.
func (s *Service) Leave() {
	ctx, cancel := context.WithTimeout(context.Background(), leaveWait)
	defer cancel()
	if err := s.World.Leave(ctx); err != nil {
		s.content.Log.Warn("leaving before all records were handed over; their backups take over", "error", err)
	}
}

// await reports whether the background work got far enough in time.
func (s *Service) await(ctx context.Context, patience time.Duration, enough func() bool) bool {
	for late := time.After(patience); !enough(); {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-late:
			return false
		case <-ctx.Done():
			return false
		}
	}
	return true
}
