//go:build linux

package main

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"peerd/internal/lab/cluster"
	"peerd/node/control"
)

// The works in this file have many peers. Their limit keeps two cores from being the bottleneck.
const (
	limitedBytes = 256 << 20
	limit        = 8 << 20 // bytes per second
)

func getSmall(b *bench) error {
	const peers = 30
	first, err := b.startPeerd(loopback, nil)
	if err != nil {
		return err
	}
	ours, err := b.startPeers(peers-1, first)
	ours = append(ours, first)
	if err != nil {
		return err
	}
	kubos := []*kubo{nil}
	for b.kubo != "" && len(kubos) <= peers {
		k, err := b.startKubo(kubos[min(1, len(kubos)-1)])
		kubos = append(kubos, k)
		if err != nil {
			return err
		}
	}
	time.Sleep(10 * time.Second / time.Duration(b.shrink)) // both networks settle
	var times [2][]time.Duration
	draw := rand.New(rand.NewPCG(1, 1))
	for len(times[0]) < max(40*b.rounds/int(b.shrink), 1) {
		from, to := draw.IntN(peers), draw.IntN(peers)
		neighbours, err := ours[to].Client.Peers(b.ctx)
		if err != nil {
			return err
		}
		if from == to || slices.ContainsFunc(neighbours, func(n control.Peer) bool { return n.ID == ours[from].Status.ID }) {
			continue
		}
		input := filepath.Join(b.dir, fmt.Sprint("small", len(times[0])))
		if err := writeFile(input, cluster.Random(draw.Uint64(), 4096)); err != nil {
			return err
		}
		// sample lets the put's announcements end first.
		sample := func(i int, put func(string) (string, error), get func(cid string) (time.Duration, error)) error {
			cid, err := put(input)
			if err != nil {
				return err
			}
			time.Sleep(50 * time.Millisecond)
			took, err := get(cid)
			times[i] = append(times[i], took)
			return err
		}
		err = sample(0, ours[from].put, func(cid string) (time.Duration, error) { return ours[to].get(cid, input, nil) })
		if err == nil && b.kubo != "" {
			err = sample(1, kubos[from+1].put, func(cid string) (time.Duration, error) { return kubos[to+1].get(cid, input) })
		}
		if err != nil {
			return err
		}
	}
	for _, p := range []int{50, 99} {
		work := fmt.Sprintf("get 4 KiB among 30 peers, percentile %d", p)
		if b.kubo == "" {
			b.row(work, round(percentile(times[0], p)), "", "", "", "", true)
		} else {
			b.faster(work, percentile(times[0], p), "Kubo", percentile(times[1], p), 2)
		}
	}
	return nil
}

// limited starts holders of the input that each upload at the limit, and requesters.
func (b *bench) limited(input string, holders, requesters int) (cid string, peers []*daemon, err error) {
	flags := []string{"--upload-limit", fmt.Sprint(limit)}
	first, err := b.startPeerd(loopback, nil, flags...)
	if err != nil {
		return "", nil, err
	}
	peers, err = b.startPeers(holders+requesters-1, first, flags...)
	peers = append([]*daemon{first}, peers...)
	for i := 0; i < holders && err == nil; i++ {
		cid, err = peers[i].put(input)
	}
	return cid, peers, err
}

// fromHolders may freeze one holder after a while.
func (b *bench) fromHolders(input string, holders int, freezeAfter time.Duration) runner {
	name := fmt.Sprint("from ", holders)
	if freezeAfter > 0 {
		name += ", one frozen"
	}
	return runner{name: name, once: func() (time.Duration, error) {
		cid, peers, err := b.limited(input, holders, 1)
		if err != nil {
			return 0, err
		}
		if freezeAfter > 0 {
			frozen := make(chan error, 1)
			time.AfterFunc(freezeAfter, func() { frozen <- peers[0].Signal(syscall.SIGSTOP) })
			b.undo = append(b.undo, func() error { return errors.Join(<-frozen, peers[0].Signal(syscall.SIGCONT)) })
		}
		return peers[holders].get(cid, input, nil)
	}}
}

func fourHolders(b *bench) error {
	input, err := b.file(limitedBytes / 2)
	if err != nil {
		return err
	}
	freezeAfter := time.Second / time.Duration(b.shrink)
	t, err := b.medians(b.fromHolders(input, 1, 0), b.fromHolders(input, 4, 0), b.fromHolders(input, 4, freezeAfter))
	if err != nil {
		return err
	}
	b.faster("get from 4 holders", t[1], "from 1", t[0], 3.2)
	expected := freezeAfter + (t[1]-freezeAfter)*4/3
	b.under("freezing one: delay beyond its share", (t[2] - expected).Seconds(), 2, " s")
	return nil
}

func swarm(b *bench) error {
	input, err := b.file(limitedBytes)
	if err != nil {
		return err
	}
	var mostSent float64
	crowd := runner{name: "16 at once", once: func() (time.Duration, error) {
		cid, peers, err := b.limited(input, 1, 16)
		if err != nil {
			return 0, err
		}
		took, err := b.getAll(peers[1:], cid, input)
		if err != nil {
			return 0, err
		}
		sent, err := cluster.Metric(b.ctx, peers[0].Status.HTTP, `peerd_transfer_bytes_total{direction="sent"}`)
		mostSent = max(mostSent, sent)
		return took, err
	}}
	t, err := b.medians(crowd, b.fromHolders(input, 1, 0))
	if err != nil {
		return err
	}
	b.slower("16 peers get 256 MiB at once", t[0], "1 peer", t[1], 2.5)
	b.under("what their publisher sends, at most", mostSent/float64(limitedBytes/b.shrink), 2, "× the file")
	return nil
}

// getAll compares the outputs only when the last get has ended.
func (b *bench) getAll(peers []*daemon, cid, input string) (time.Duration, error) {
	var gets errgroup.Group
	var running sync.WaitGroup
	running.Add(len(peers))
	began := time.Now()
	ended := sync.OnceValue(func() time.Duration {
		running.Wait()
		return time.Since(began)
	})
	for _, d := range peers {
		gets.Go(func() error {
			done := sync.OnceFunc(running.Done)
			defer done()
			_, err := b.checked(input, func(out string) error {
				_, err := d.run("get", cid, "-o", out)
				done()
				ended()
				return err
			})
			return err
		})
	}
	return ended(), gets.Wait()
}

func rateLimits(b *bench) error {
	input, err := b.file(limitedBytes / 4)
	if err != nil {
		return err
	}
	for side, key := range []string{"upload-limit", "download-limit"} {
		t, err := b.medians(runner{name: key, once: func() (time.Duration, error) {
			cid, peers, err := b.limited(input, 1, 1)
			if err != nil {
				return 0, err
			}
			_, liftErr := peers[0].Client.Set(b.ctx, "upload-limit", "0")
			if _, err := peers[side].Client.Set(b.ctx, key, fmt.Sprint(limit)); err != nil || liftErr != nil {
				return 0, errors.Join(liftErr, err)
			}
			return peers[1].get(cid, input, nil)
		}})
		if err != nil {
			return err
		}
		b.under("--"+key+", off by", 100*math.Abs(float64(limitedBytes/4/b.shrink)/t[0].Seconds()/limit-1), 10, "%")
	}
	return nil
}
