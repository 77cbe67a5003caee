package testbed

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"peerd/internal/disk"
	"peerd/internal/lab/topology"
	"peerd/node/control"
)

const (
	// patience is how long peers may take over something without any progress.
	patience = 3 * time.Minute
	// parallelCalls bounds the calls to peers that are under way at once.
	parallelCalls = 16
)

// Start runs the given peers, or all if none is given, and waits until they
// are ready and have their links to the other peers that run.
func (t *Testbed) Start(ctx context.Context, peers ...int) error {
	peers, err := t.choose(peers)
	if err != nil {
		return err
	}
	services := peers
	if len(peers) == t.Size() {
		services = t.services()
	}
	if err := t.launch(ctx, services); err != nil {
		return err
	}
	if err := t.awaitReady(ctx, peers); err != nil || len(peers) < t.Size() {
		return err
	}
	if err := t.awaitConnected(ctx); err != nil {
		return err
	}
	if err := t.awaitRing(ctx); err != nil {
		return err
	}
	return t.awaitPrometheus(ctx)
}

// services lists all peers, and Prometheus if it is wanted.
func (t *Testbed) services() []int {
	all, _ := t.choose(nil) // it refuses only numbers
	if t.plan.Prometheus.wanted() {
		all = append(all, prometheus)
	}
	return all
}

// launch starts a few at a time, in order, each until it answers. All at
// once, they would starve each other until their handshakes time out.
func (t *Testbed) launch(ctx context.Context, services []int) error {
	pids, err := t.driver.running(ctx)
	if err != nil {
		return err
	}
	services = slices.DeleteFunc(slices.Clone(services), func(i int) bool { return pids[i] != 0 })
	if err := t.driver.provide(ctx, services); err != nil {
		return err
	}
	starts, ctx := errgroup.WithContext(ctx)
	starts.SetLimit(2 * runtime.NumCPU())
	for _, i := range services {
		starts.Go(func() error {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if err := t.driver.start(ctx, i); err != nil || i == prometheus {
				return err
			}
			return t.awaitAnswer(ctx, i)
		})
	}
	return starts.Wait()
}

// awaitAnswer looks for a slow peer's process only now and then, since that is costly.
func (t *Testbed) awaitAnswer(ctx context.Context, peer int) error {
	const lookEvery = 3 * time.Second
	looked := time.Now()
	return poll(ctx, func() (int, string, error) {
		if _, err := t.Client(peer).Status(ctx); err == nil {
			return 0, "", nil
		}
		if time.Since(looked) > lookEvery {
			pids, err := t.running(ctx)
			looked = time.Now()
			if err == nil && pids[peer] == 0 {
				return 0, "", t.died(ctx, peer)
			}
		}
		return 1, fmt.Sprintf("peer %d does not answer", peer), nil
	})
}

func (t *Testbed) died(ctx context.Context, peer int) error {
	return fmt.Errorf("peer %d ended at once, saying: %s", peer, t.driver.log(ctx, peer))
}

// Stop shuts the given peers down, or all if none is given. They keep their data.
func (t *Testbed) Stop(ctx context.Context, peers ...int) error {
	peers, err := t.choose(peers)
	if err != nil {
		return err
	}
	return t.driver.stop(ctx, peers)
}

// Reset starts all peers afresh, with empty stores and some settings changed.
func (t *Testbed) Reset(ctx context.Context, changed map[string][]string) error {
	if err := t.driver.kill(ctx); err != nil {
		return err
	}
	maps.Copy(t.plan.Settings, changed)
	if err := t.save(); err != nil {
		return err
	}
	for i := range t.Size() {
		if err := errors.Join(empty(t.Data(i)), t.configure(i)); err != nil {
			return err
		}
	}
	return t.Start(ctx)
}

func empty(data string) error {
	entries, err := os.ReadDir(data)
	for _, e := range entries {
		if !slices.Contains([]string{identityFile, keyFile, configFile}, e.Name()) {
			err = errors.Join(err, disk.RemoveAll(filepath.Join(data, e.Name())))
		}
	}
	return err
}

// Each calls do for every peer, several at a time, and stops at the first error.
func (t *Testbed) Each(ctx context.Context, do func(ctx context.Context, peer int) error) error {
	calls, ctx := errgroup.WithContext(ctx)
	calls.SetLimit(parallelCalls)
	for i := range t.Size() {
		calls.Go(func() error {
			if err := do(ctx, i); err != nil {
				return fmt.Errorf("peer %d: %w", i, err)
			}
			return nil
		})
	}
	return calls.Wait()
}

// poll calls try until it reports that nothing is left to wait for, or fails.
// It gives up, with the last reason, when what is left does not shrink.
func poll(ctx context.Context, try func() (left int, reason string, err error)) error {
	least, deadline := -1, time.Time{}
	for pause := 20 * time.Millisecond; ; pause = min(pause*3/2, time.Second) {
		began := time.Now()
		left, reason, err := try()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil, left == 0:
			return err
		case least < 0, left < least:
			least, deadline = left, time.Now().Add(patience)
		case time.Now().After(deadline):
			return fmt.Errorf("gave up after %s without progress: %s", patience, reason)
		}
		select {
		case <-ctx.Done():
		case <-time.After(pause + time.Since(began)): // the peers need the CPU too
		}
	}
}

func (t *Testbed) awaitReady(ctx context.Context, peers []int) error {
	waiting := slices.Clone(peers)
	return poll(ctx, func() (int, string, error) {
		pids, err := t.running(ctx)
		if err != nil {
			return 0, "", err
		}
		for _, i := range waiting {
			if pids[i] == 0 {
				return 0, "", t.died(ctx, i)
			}
		}
		// Asking the rest is in vain while one is not ready, and takes CPU from them all.
		for ; len(waiting) > 0; waiting = waiting[1:] {
			if reason := t.notReady(ctx, waiting[0], pids); reason != "" {
				return len(waiting), fmt.Sprintf("peer %d %s", waiting[0], reason), nil
			}
		}
		return 0, "", nil
	})
}

// notReady returns the reason, or nothing. Peers that are stopped are not waited for.
func (t *Testbed) notReady(ctx context.Context, peer int, pids map[int]int) string {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	status, err := t.Client(peer).Status(ctx)
	if err == nil && t.minority != nil {
		err = t.isolate(ctx, peer)
	}
	if err != nil {
		return "does not answer: " + err.Error()
	}
	links := 0
	if t.plan.Graph != nil {
		links = len(slices.DeleteFunc(slices.Clone(t.plan.Graph[peer]), func(i int) bool { return pids[i] == 0 || t.apart(peer, i) }))
	} else if 2*len(pids) > t.Size() && t.minority == nil { // otherwise it may know nobody that it can reach
		links = 1
	}
	switch {
	case status.Neighbours < links:
		return fmt.Sprintf("has %d of its %d links %s", status.Neighbours, links, status.Problem)
	case links > 0 && !status.Ready:
		return "has yet to join " + status.Problem
	}
	return ""
}

func (t *Testbed) awaitConnected(ctx context.Context) error {
	return poll(ctx, func() (int, string, error) {
		graph, err := t.Graph(ctx)
		parts := topology.Graph(graph).Parts()
		return parts - 1, fmt.Sprintf("the overlay is in %d parts", parts), err
	})
}

// awaitRing waits until the peers' successors make one circle through them all.
func (t *Testbed) awaitRing(ctx context.Context) error {
	return poll(ctx, func() (int, string, error) {
		rings := make([]control.RingStatus, t.Size())
		err := t.Each(ctx, func(ctx context.Context, i int) error {
			status, err := t.Client(i).Status(ctx)
			rings[i] = status.Ring
			return err
		})
		numbers, agreed, unsettled := t.numbers(), make(topology.Graph, t.Size()), 0
		for i, r := range rings {
			next, known := numbers[r.Successor]
			mutual := known && rings[next].Predecessor == t.plan.Peers[i].ID
			if mutual && r.Whole {
				agreed.Link(i, next)
			} else {
				unsettled++
			}
		}
		parts := agreed.Parts()
		return unsettled + parts - 1, fmt.Sprintf("the name ring is in %d parts, and %d peers have yet to settle on it", parts, unsettled), err
	})
}

// running returns the process IDs of the peers that run.
func (t *Testbed) running(ctx context.Context) (map[int]int, error) {
	pids, err := t.driver.running(ctx)
	delete(pids, prometheus)
	return pids, err
}
