package node

import (
	"context"

	"peerd/protocol/copies"
)

// Left is closed once the peer has handed everything over, as `peerctl leave`
// asks. Its owner should then call [Node.Close].
func (n *Node) Left() <-chan struct{} { return n.left }

// leave signals the departure when ctx ends, which is when the answer has been sent.
func (n *Node) leave(ctx context.Context, progress func(done, total int)) (copies.Departure, error) {
	n.leaving.Lock()
	defer n.leaving.Unlock()
	d, err := n.handOver(ctx, progress)
	if err != nil || len(d.Stuck) > 0 {
		n.content.Intake.Reopen()
		return d, err
	}
	n.names.Leave()
	n.log.Info("handed everything over", "files", d.Files)
	context.AfterFunc(ctx, n.depart)
	return d, nil
}

// handOver closes the intake first, so that what it hands over is all that there will be.
func (n *Node) handOver(ctx context.Context, progress func(done, total int)) (copies.Departure, error) {
	if err := n.content.Intake.Close(ctx); err != nil {
		return copies.Departure{}, err
	}
	if err := n.names.Finish(ctx); err != nil {
		return copies.Departure{}, err
	}
	return n.content.Leave(ctx, progress)
}
