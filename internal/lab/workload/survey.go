package workload

import (
	"context"
	"time"

	"peerd/node/control"
)

// settleTime is how long the network gets to finish what is under way before it is judged.
const settleTime = time.Minute

// survey is the state of the whole network.
type survey struct {
	graph  [][]int
	status []control.Status
	// kept lists, for each peer, the run's files that it has pinned or as a durable copy.
	kept [][]int
}

func (r *run) survey(ctx context.Context) (s survey, err error) {
	s.graph, err = r.bed.Graph(ctx)
	if err != nil {
		return s, err
	}
	numbers := map[string]int{}
	for i, p := range r.published {
		numbers[p.cid] = i
	}
	s.status, s.kept = make([]control.Status, r.bed.Size()), make([][]int, r.bed.Size())
	return s, r.bed.Each(ctx, func(ctx context.Context, i int) (err error) {
		s.status[i], err = r.bed.Client(i).Status(ctx)
		if err != nil {
			return err
		}
		files, err := r.bed.Client(i).Files(ctx)
		for _, f := range files {
			keptWhole := f.Kind != "cache" && !f.Damaged
			if n, ours := numbers[f.CID]; ours && keptWhole {
				s.kept[i] = append(s.kept[i], n)
			}
		}
		return err
	})
}

// durability counts the files that have no durable copy, and those with too few.
func (s survey) durability(spec Spec) (lost, short int) {
	copies := make([]int, spec.Files)
	for _, files := range s.kept {
		for _, i := range files {
			copies[i]++
		}
	}
	for _, n := range copies {
		if n == 0 {
			lost++
		} else if n < min(spec.Copies, len(s.kept)) {
			short++
		}
	}
	return lost, short
}

// settle repeats a look at the network until it is satisfied or settleTime has
// passed, and returns how long it took until the last look began.
func settle(ctx context.Context, look func() (satisfied bool, err error)) (time.Duration, error) {
	began := time.Now()
	for waited := time.Duration(0); ; waited = time.Since(began) {
		satisfied, err := look()
		if err != nil {
			return waited, err
		}
		if satisfied || waited > settleTime {
			return waited, err
		}
		select {
		case <-ctx.Done():
			return waited, ctx.Err()
		case <-time.After(min(100*time.Millisecond+waited/4, 3*time.Second)):
		}
	}
}

// surveyAtRest waits for the replicas that are still being written.
func (r *run) surveyAtRest(ctx context.Context) (s survey, err error) {
	_, err = settle(ctx, func() (bool, error) {
		s, err = r.survey(ctx)
		downloads := 0
		for _, status := range s.status {
			downloads += status.Downloads
		}
		return downloads == 0, err
	})
	return s, err
}
