package catalog

import (
	"errors"
	"slices"
	"strings"

	"peerd/protocol"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

const (
	// A batch takes no more writes once it has batchRows rows or batchBytes. So one
	// write stays short, and how long it takes tells of the disk, not of the load.
	batchRows  = 4 * wire.MaxEntries
	batchBytes = 1 << 20
	// maxBatches bounds the rows that wait for the disk, and maxWaiters the answers.
	maxBatches = 4
	maxWaiters = 4096
)

var errBacklog = errors.New("the disk has not caught up with earlier writes")

// writeQueue stands in front of a table, and writes to it away from the loop.
// One batch is on the disk at a time, and the writes that come meanwhile share
// the next.
//
// A write shows in reads at once, so the protocol decides as it would with an
// instant disk. Whatever tells another peer that rows are safe must first pass
// [writeQueue.whenDurable]. If a batch fails, it is dropped with all that follow
// it, since those were decided on rows that are not there.
type writeQueue struct {
	env   protocol.Env
	table Table
	// written and failed are told how a batch ended, before its waiters are.
	written func(*batch)
	failed  func(err error, dropped []row)

	// pending has the latest write to each key that is not durable yet, in key
	// order. It hides the table's row, which may change at any moment.
	pending []pendingRow
	batches []*batch // oldest first; only the first can have been submitted
	serial  uint64   // of the latest batch
	waiters int      // of all batches
}

// pendingRow is a deletion if its value is nil.
type pendingRow struct {
	row
	batch *batch
	index int // in the batch
}

// batch is one call of [Table.Write].
type batch struct {
	serial uint64
	// Once the batch is submitted, keys and values belong to the disk.
	submitted bool
	keys      []string
	values    [][]byte
	bytes     int

	entries []*wire.Entry // those that its rows encode
	state   *wire.Memory  // the latest that it saves, or nil
	waiters []func(error)
}

func (b *batch) open() bool { return !b.submitted && len(b.keys) < batchRows && b.bytes < batchBytes }

func (q *writeQueue) find(key string) (int, bool) {
	return slices.BinarySearchFunc(q.pending, key, func(r pendingRow, key string) int { return strings.Compare(r.key, key) })
}

func (q *writeQueue) pendingIn(span ring.Span) []pendingRow {
	first, _ := q.find(span.From)
	end, _ := q.find(span.To)
	return q.pending[first:max(first, end)]
}

// Get is [Table.Get], as if all writes had been done.
func (q *writeQueue) Get(key string) ([]byte, error) {
	if i, found := q.find(key); found {
		return q.pending[i].value, nil
	}
	return q.table.Get(key)
}

// Scan is [Table.Scan], as if all writes had been done.
func (q *writeQueue) Scan(from, to string, visit func(key string, value []byte) bool) error {
	pending := q.pendingIn(ring.Span{From: from, To: to})
	if len(pending) == 0 {
		return q.table.Scan(from, to, visit)
	}
	more := true
	visitPending := func() {
		next := pending[0]
		pending = pending[1:]
		more = next.value == nil || visit(next.key, next.value)
	}
	err := q.table.Scan(from, to, func(key string, value []byte) bool {
		hidden := false
		for more && len(pending) > 0 && pending[0].key <= key {
			hidden = pending[0].key == key
			visitPending()
		}
		if more && !hidden {
			more = visit(key, value)
		}
		return more
	})
	for err == nil && more && len(pending) > 0 {
		visitPending()
	}
	return err
}

func (q *writeQueue) busy() bool { return len(q.batches) > 0 }

// full reports whether writes that can be refused should be.
func (q *writeQueue) full() bool {
	return len(q.batches) >= maxBatches && !q.batches[len(q.batches)-1].open()
}

// write queues rows, and returns the batch that has them.
func (q *writeQueue) write(keys []string, values [][]byte) *batch {
	if !q.busy() || !q.batches[len(q.batches)-1].open() {
		q.serial++
		q.batches = append(q.batches, &batch{serial: q.serial})
	}
	b := q.batches[len(q.batches)-1]
	for i, key := range keys {
		q.add(b, row{key, values[i]})
	}
	q.submit()
	return b
}

func (q *writeQueue) add(b *batch, r row) {
	b.bytes += len(r.key) + len(r.value)
	i, found := q.find(r.key)
	if !found {
		q.pending = slices.Insert(q.pending, i, pendingRow{})
	}
	p := &q.pending[i]
	if p.batch != b {
		p.batch, p.index = b, len(b.keys)
		b.keys = append(b.keys, r.key)
		b.values = append(b.values, nil)
	}
	p.row = r
	b.values[p.index] = r.value
}

func (q *writeQueue) submit() {
	if !q.busy() || q.batches[0].submitted {
		return
	}
	b := q.batches[0]
	b.submitted = true
	q.env.OnDisk(func() error { return q.table.Write(b.keys, b.values) }, func(err error) {
		if err != nil {
			q.dropAll(err)
			return
		}
		q.batches = slices.Delete(q.batches, 0, 1)
		q.pending = slices.DeleteFunc(q.pending, func(r pendingRow) bool { return r.batch == b })
		q.written(b)
		q.wake(b, nil)
		q.submit()
	})
}

func (q *writeQueue) dropAll(err error) {
	dropped := make([]row, len(q.pending))
	for i, r := range q.pending {
		dropped[i] = r.row
	}
	batches := q.batches
	q.batches, q.pending = nil, nil
	q.failed(err, dropped)
	for _, b := range batches {
		q.wake(b, err)
	}
}

func (q *writeQueue) wake(b *batch, err error) {
	q.waiters -= len(b.waiters)
	for _, done := range b.waiters {
		done(err)
	}
}

// lastBatchIn returns the last batch that writes to a span, or nil.
func (q *writeQueue) lastBatchIn(span ring.Span) (last *batch) {
	for _, r := range q.pendingIn(span) {
		if last == nil || r.batch.serial > last.serial {
			last = r.batch
		}
	}
	return last
}

// whenDurable calls done once all that a span shows now is durable, or with the
// reason why some of it may never be. It may do so at once. Call it in the same
// event as the reads and writes that it covers: a failure in between goes unseen.
func (q *writeQueue) whenDurable(span ring.Span, done func(error)) {
	b := q.lastBatchIn(span)
	switch {
	case b == nil:
		done(nil)
	case q.waiters == maxWaiters:
		done(errBacklog)
	default:
		q.waiters++
		b.waiters = append(b.waiters, done)
	}
}
