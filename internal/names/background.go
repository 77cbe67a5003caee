package names

import (
	"errors"
	"slices"
	"time"

	"peerd/internal/task"
	"peerd/protocol"
	"peerd/protocol/wire"
)

// retry paces background work that fails.
var retry = protocol.Backoff{First: time.Second, Max: time.Minute}

const (
	// The rings may have lost records while a peer was away. So it publishes all its
	// names again this long after it starts.
	republishAfter = time.Minute
	// After restoreSteps of the ring, it puts again those that it holds for
	// publishers that are not back by then.
	restoreSteps = 10
	// backlogPoll is how often [Service.AwaitBacklog] looks.
	backlogPoll = 50 * time.Millisecond
)

// Start begins to keep this peer's names on the rings. That ends with its tasks.
func (s *Service) Start() {
	clock := s.cfg.Env.Clock
	if s.ledger.inherited {
		clock.After(republishAfter, s.publishAgain)
	}
	if s.ledger.upgraded {
		s.saveSoon()     // the upgrade's rows were deferred
		s.publishAgain() // which also finds the manifests that are short
	}
	clock.After(restoreSteps*s.cfg.Ordered.Ring.Config().Step, func() {
		s.restore = max(s.restore, restoreOrphans)
		s.Wake()
	})
	s.cfg.Tasks.Go(s.resumeReviews)
	s.cfg.Tasks.Go(s.run)
	s.cfg.Tasks.Go(s.runInventories)
}

// Wake has the background task look for work, such as unlisted names and folders to catalogue.
func (s *Service) Wake() { s.workDue.Set() }

// RingLostRecords has all records put again: this peer's own, and those that it holds for others.
func (s *Service) RingLostRecords() {
	s.restore = restoreAll
	s.publishAgain()
}

func (s *Service) publishAgain() {
	s.republish = true
	s.Wake()
}

// AwaitBacklog waits until this peer's names are on the rings, or it is isolated.
func (s *Service) AwaitBacklog(t *task.Task) error {
	s.Wake()
	return t.Poll(backlogPoll, func() bool { return len(s.ledger.unlisted)+len(s.ledger.folders) == 0 || s.Isolated() })
}

func (s *Service) run(t *task.Task) {
	if s.joined.Wait(t) != nil {
		return
	}
	var pause time.Duration // 0 unless the last round failed
	for t.Err() == nil {
		s.workDue.Clear()
		err := s.work(t)
		if err == nil || t.Err() != nil {
			pause = 0
		} else {
			pause = retry.Next(pause)
		}
		if pause > 0 && !errors.Is(err, errHoldersUnasked) {
			s.cfg.Log.Warn("could not publish some names; will try again", "in", pause, "error", err)
		}
		s.awaitWork(t, pause)
	}
}

// awaitWork returns when there is work, after pause unless that is 0, or when the task is cancelled.
func (s *Service) awaitWork(t *task.Task, pause time.Duration) {
	var limits []time.Duration
	if pause > 0 {
		limits = append(limits, pause)
	}
	if s.recheck.wait > 0 {
		limits = append(limits, s.recheck.at.Sub(s.cfg.Env.Clock.Now()))
	}
	if len(limits) == 0 {
		_ = s.workDue.Wait(t)
		return
	}
	_ = t.Within(slices.Min(limits), func() error { return s.workDue.Wait(t) })
}

// work goes on after a failure, since the next step may need another part of the ring.
func (s *Service) work(t *task.Task) error {
	err := errors.Join(s.publishUnlisted(t), s.recheckIfDue(t))
	if s.hasPeers {
		err = errors.Join(err, s.ledger.notePeers(t))
	}
	for _, name := range s.ledger.dueFolders() {
		err = errors.Join(err, s.catalogue(t, name))
	}
	err = errors.Join(err, s.republishIfDue(t), s.restoreIfDue(t), s.recallOnce(t))
	s.reviewShortManifests()
	return errors.Join(err, s.reviewRecalled(t))
}

func (s *Service) publishUnlisted(t *task.Task) error {
	for names := range slices.Chunk(s.ledger.unlistedNames(), batchNames) {
		batch, err := s.ledger.stillUnlisted(t, names)
		if err != nil {
			return err
		}
		if err := s.publish(t, batch); err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) republishIfDue(t *task.Task) error {
	if !s.republish {
		return nil
	}
	s.republish = false // first, since the ring may lose more meanwhile
	err := s.ledger.each(t, "", func(batch []*wire.Publication) error {
		s.noteShortManifests(batch)
		return s.deliver(t, batch)
	})
	if err != nil {
		s.republish = true
	}
	return err
}

func (s *Service) restoreIfDue(t *task.Task) error {
	scope := s.restore
	if scope == restoreNone {
		return nil
	}
	s.restore = restoreNone // first, since the ring may lose more meanwhile
	err := s.restoreHeld(t, scope)
	if err != nil {
		s.restore = max(s.restore, scope)
	}
	return err
}
