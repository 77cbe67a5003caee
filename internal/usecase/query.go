package usecase

import (
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/protocol/copies"
	"peerd/protocol/index"
)

// isolatedSearchWait is how long a peer that reaches no other searches, in case one is about to connect.
const isolatedSearchWait = 2 * time.Second

// Resolve reads a CID or a name, with an optional path inside it. Whatever reads
// as a CID is one; "./" in front makes it a name.
func (p *Peer) Resolve(t *task.Task, typed string) (fileref.Ref, error) {
	if ref, err := fileref.Parse(typed); err == nil {
		return ref, nil
	}
	return p.Names.Resolve(t, typed)
}

// List shows visit the names of a clean query in byte order, a page at a time.
// It reports whether those were all, which is not so if peers did not answer.
func (p *Peer) List(t *task.Task, q names.Query, visit func([]names.Item) error) (whole bool, err error) {
	return p.Names.List(t, q, visit)
}

// Search returns the result of a query. One that cannot be asked fails with [index.ErrBadQuery].
func (p *Peer) Search(t *task.Task, q index.Query) (result index.Result, err error) {
	if !p.Names.Isolated() {
		return p.search(t, q)
	}
	err = t.Within(isolatedSearchWait, func() (err error) {
		result, err = p.search(t, q)
		return err
	})
	if err != nil && !errors.Is(err, index.ErrBadQuery) {
		return index.Result{}, t.Err() // an empty result that is not whole
	}
	return result, err
}

func (p *Peer) search(t *task.Task, q index.Query) (index.Result, error) {
	var cancel func()
	result, err := task.Call(t, func(done func(index.Result, error)) {
		var bad error
		cancel, bad = p.Index.Search(q, func(result index.Result) { done(result, nil) })
		if bad != nil {
			done(index.Result{}, bad)
		}
	})
	if err != nil && cancel != nil {
		cancel()
	}
	return result, err
}

// Where finds the peers that hold a file or parts of it, or else a folder that it lies in.
func (p *Peer) Where(t *task.Task, root cid.Cid) (copies.Location, error) {
	if found := p.locate(t, root); len(found.Sources) > 0 {
		return found, nil
	}
	for _, folder := range p.Names.FoldersWith(t, root) {
		if found := p.locate(t, folder); len(found.Sources) > 0 {
			return found, nil
		}
	}
	return copies.Location{}, fmt.Errorf("%w: no peer that can be reached holds all of %s", fileref.ErrNotFound, root)
}

// FoldersWith looks for published folders that a file lies in, for a search for its
// holders. It calls done later, also after cancel.
func (p *Peer) FoldersWith(file cid.Cid, done func(roots []cid.Cid)) (cancel func()) {
	return p.tasks.Go(func(t *task.Task) {
		roots := p.Names.FoldersWith(t, file)
		p.env.Clock.After(0, func() { done(roots) })
	}).Cancel
}

func (p *Peer) locate(t *task.Task, root cid.Cid) copies.Location {
	found, _ := task.CallOrCancel(t, func(done func(copies.Location, error)) func() { // a cancelled search has found fewer
		return p.Copies.Survey(root, nil, func(copies.Source) {}, func(found copies.Location) { done(found, nil) })
	})
	return found
}

// AcceptLoss declares on both rings that the peers which are away will not return.
// It fails unless the rings are whole afterwards.
func (p *Peer) AcceptLoss(t *task.Task) error {
	whole, err := task.Await(t, p.Rings.AcceptLoss)
	if err != nil || whole {
		return err
	}
	return fmt.Errorf("the loss was not accepted everywhere: %w; try again in a minute, "+
		"or in ten if peers of release 1 remain, which take that long to give up by themselves", names.ErrIncomplete)
}
