package usecase

import (
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/task"
	"peerd/protocol/copies"
)

// leaveWait bounds each wait of a peer that leaves for good: for the work under way,
// since a put from a pipe may never end, for its names to be listed, and for others
// to take its part of the rings.
const leaveWait = 2 * time.Minute

var errLeaving = errors.New("this peer is leaving the network, and takes no more puts, imports, pins or removals; use another peer")

// intake counts the puts, imports, pins and removals under way, so that a peer
// that leaves abandons none.
type intake struct {
	closed   bool
	underWay int
	changed  task.Cond
}

// Admit fails if the peer is leaving. Otherwise the peer stays until end is called,
// inside the loop. Puts and removals do this by themselves.
func (p *Peer) Admit() (end func(), err error) {
	in := &p.intake
	if in.closed {
		return nil, errLeaving
	}
	in.underWay++
	return func() {
		in.underWay--
		in.changed.Broadcast()
	}, nil
}

// Leave hands over all that this peer keeps: its copies, every pinned file that no
// other peer has, and its part of the rings. If it fails or a file is stuck, the peer
// goes on as before. Otherwise there is no way back, and the peer must stop.
func (p *Peer) Leave(t *task.Task, progress func(done, total int)) (copies.Departure, error) {
	if err := p.leaving.LockUnlessCancelled(t); err != nil {
		return copies.Departure{}, err
	}
	defer p.leaving.Unlock()
	p.intake.closed = true // first, so that what is handed over is all that there will be
	d, err := p.handOver(t, progress)
	if err != nil || len(d.Stuck) > 0 {
		p.intake.closed = false
		return d, err
	}
	// This has a task of its own, since it cannot be taken back half done.
	_, err = task.Start(p.tasks, func(t *task.Task) (struct{}, error) {
		return struct{}{}, t.Within(leaveWait, func() error { return t.Wait(p.Rings.Retire) })
	}).Join(t)
	if err != nil {
		p.log.Warn("leaving before all records were handed over; their backups take over", "error", err)
	}
	p.log.Info("handed everything over", "files", d.Files)
	return d, nil
}

func (p *Peer) handOver(t *task.Task, progress func(done, total int)) (copies.Departure, error) {
	if err := p.drain(t); err != nil {
		return copies.Departure{}, err
	}
	// No other peer can sign this one's names. If the rings do not take them in time, the holders still have them.
	_ = t.Within(leaveWait, func() error { return p.Names.AwaitBacklog(t) })
	p.Copies.SetDeparting(true)
	err := p.publishLonePins(t)
	if err != nil {
		p.Copies.SetDeparting(false)
		return copies.Departure{}, err
	}
	return task.CallOrCancel(t, func(done func(copies.Departure, error)) func() { return p.Copies.Leave(progress, done) })
}

// drain waits for the work that was admitted.
func (p *Peer) drain(t *task.Task) error {
	in := &p.intake
	err := t.Within(leaveWait, func() error { return in.changed.Wait(t, func() bool { return in.underWay == 0 }) })
	if err != nil && t.Err() == nil {
		return fmt.Errorf("a put, import or pin is still under way after %v, so this peer stays; try again when it has ended", leaveWait)
	}
	return err
}

// publishLonePins asks for a copy of each pinned file that would otherwise go with this peer.
func (p *Peer) publishLonePins(t *task.Task) error {
	for _, root := range p.files.Select(func(f File) bool { return f.Pinned }) {
		share, _ := p.Copies.ShareOf(root)
		if p.Copies.Counts(root) || share.IsAll() || p.keptElsewhere(t, root) {
			continue
		}
		wanted := max(p.Copies.Standing(root, p.self).Wanted, 1)
		_, err := task.CallOrCancel(t, func(done func(copies.Outcome, error)) func() { return p.Copies.Publish(root, wanted, done) })
		if err != nil {
			return err
		}
	}
	return t.Err()
}

func (p *Peer) keptElsewhere(t *task.Task, root cid.Cid) bool {
	kept, _ := task.CallOrCancel(t, func(done func(bool, error)) func() { // without an answer, it is not
		return p.Copies.KeptElsewhere(root, func(kept bool) { done(kept, nil) })
	})
	return kept
}
