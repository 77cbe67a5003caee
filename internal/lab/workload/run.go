package workload

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"peerd/deploy/testbed"
	"peerd/internal/text"
	"peerd/node/control"
)

// requestTimeout turns a request that hangs into one that failed.
const requestTimeout = 10 * time.Minute

// run is one workload on one testbed.
type run struct {
	bed  *testbed.Testbed
	spec Spec
	script
	// id is the folder that the files are named in.
	id   string
	note func(string)

	published []published
	outcomes  []outcome // one for each request
	meter     *meter
	// asked counts the requests under way at each peer.
	asked []sync.WaitGroup
}

type published struct {
	cid string
	sum []byte
}

// outcome is how a request ended.
type outcome struct {
	peer    int // the one that was asked in the end
	err     error
	latency time.Duration
	foundBy string
	hops    int
	// split is set if it was made during a partition.
	split bool
}

// Run puts a workload's files, makes its requests and checks what is left.
// The files stay. note is told of each stage.
func Run(ctx context.Context, bed *testbed.Testbed, spec Spec, note func(string)) (Result, error) {
	if err := Fits(ctx, bed, spec); err != nil {
		return Result{}, err
	}
	r := &run{
		bed: bed, spec: spec, script: newScript(spec, bed.Size()), id: "run" + strings.ToLower(rand.Text()[:8]), note: note,
		asked: make([]sync.WaitGroup, bed.Size()),
	}
	note(fmt.Sprintf("putting %d files", spec.Files))
	if err := r.publish(ctx); err != nil {
		return Result{}, err
	}
	before, err := r.survey(ctx)
	if err != nil {
		return Result{}, err
	}
	r.meter, err = newMeter(ctx, bed)
	if err != nil {
		return Result{}, err
	}
	note(fmt.Sprintf("making %d gets and %d searches", spec.Gets, spec.Searches))
	began := time.Now()
	if err := r.drive(ctx); err != nil {
		return Result{}, err
	}
	return r.conclude(ctx, before, time.Since(began))
}

// Fits checks that all peers run, and that their stores are large enough.
func Fits(ctx context.Context, bed *testbed.Testbed, spec Spec) error {
	var status control.Status
	for i := range bed.Size() {
		var err error
		status, err = bed.Client(i).Status(ctx)
		if err != nil {
			return cmp.Or(ctx.Err(), error(&control.Error{Code: control.NoDaemon, Message: fmt.Sprintf(
				"peer %d does not answer, and a run needs them all; start it with `peerctl testbed start`", i)}))
		}
	}
	var total, largest int64
	for _, f := range newScript(spec, bed.Size()).files {
		total, largest = total+f.size*int64(min(spec.Copies, bed.Size())), max(largest, f.size)
	}
	if largest >= status.CapacityBytes || total >= status.CapacityBytes*int64(bed.Size()) {
		return &control.Error{Code: control.NoSpace, Message: fmt.Sprintf(
			"the copies take %s and the largest file %s, but the %d peers have %s each; ask for less, or make a testbed with a larger --capacity",
			text.Size(total), text.Size(largest), bed.Size(), text.Size(status.CapacityBytes))}
	}
	return nil
}

func (r *run) publish(ctx context.Context) error {
	r.published = make([]published, len(r.files))
	puts, ctx := errgroup.WithContext(ctx)
	puts.SetLimit(r.spec.Parallel)
	for i, f := range r.files {
		puts.Go(func() error {
			sum := sha256.New()
			result, err := r.bed.Client(f.publisher).PutReader(ctx, io.TeeReader(r.content(r.id, i), sum),
				control.PutOptions{Name: r.name(r.id, i), Copies: r.spec.Copies})
			if err != nil {
				return fmt.Errorf("put file %d on peer %d: %w", i, f.publisher, err)
			}
			r.published[i] = published{result.CID, sum.Sum(nil)}
			return nil
		})
	}
	return puts.Wait()
}

// drive makes the requests in order. However it ends, it leaves the testbed whole.
func (r *run) drive(ctx context.Context) (err error) {
	r.outcomes = make([]outcome, len(r.requests))
	f := newFaults(r)
	var requests errgroup.Group
	requests.SetLimit(r.spec.Parallel)
	defer func() {
		_ = requests.Wait() // the errors are in the outcomes
		err = errors.Join(err, f.undo(context.WithoutCancel(ctx)), ctx.Err())
	}()
	for i, request := range r.requests {
		if err := errors.Join(ctx.Err(), f.before(ctx, i)); err != nil {
			return err
		}
		o := &r.outcomes[i]
		o.peer, o.split = f.available(request.peer), f.split
		r.asked[o.peer].Add(1)
		requests.Go(func() error {
			defer r.asked[o.peer].Done()
			r.make(ctx, request, o)
			return nil
		})
	}
	return nil
}

func (r *run) make(ctx context.Context, request request, o *outcome) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	began := time.Now()
	if request.word != "" {
		o.err = r.search(ctx, o.peer, request.word)
	} else {
		o.err = r.get(ctx, r.published[request.file], o)
	}
	o.latency = time.Since(began)
}

func (r *run) get(ctx context.Context, file published, o *outcome) error {
	sum := sha256.New()
	result, err := r.bed.Client(o.peer).GetTo(ctx, file.cid, sum, control.GetOptions{Timeout: r.spec.Timeout})
	o.foundBy, o.hops = result.FoundBy, result.Hops
	if err == nil && !bytes.Equal(sum.Sum(nil), file.sum) {
		err = fmt.Errorf("%s came back with other bytes than were put", file.cid)
	}
	return err
}
