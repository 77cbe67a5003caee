//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/prometheus/procfs"

	"peerd/internal/lab/cluster"
	"peerd/node/control"
)

// place is where a process runs.
type place struct {
	wrapper []string
	listen  string
}

var loopback = place{listen: "/ip4/127.0.0.1/tcp/0"}

// daemon is a peerd with the default settings, but for room and its flags.
type daemon struct {
	*bench
	*cluster.Peer
}

// startPeerd returns once the peer has a neighbour, if it is to join one.
func (b *bench) startPeerd(at place, join *daemon, flags ...string) (*daemon, error) {
	dir, err := b.newDir()
	if err != nil {
		return nil, err
	}
	d := &daemon{b, (&cluster.Cluster{Binaries: b.binaries, Dir: dir}).New()}
	d.Wrapper, flags = at.wrapper, slices.Concat(flags, []string{"--capacity", "64GiB", "--listen", at.listen})
	if join != nil {
		invite, err := join.Client.Invite(b.ctx)
		if err != nil {
			return nil, err
		}
		flags = append(flags, "--join", invite.Invite)
	}
	b.undo = append(b.undo, d.Stop)
	if err := d.Start(b.ctx, flags...); err != nil || join == nil {
		return d, err
	}
	return d, d.await("a neighbour", func(s control.Status) bool { return s.Neighbours > 0 })
}

// startPeers adds n peers to a network.
func (b *bench) startPeers(n int, join *daemon, flags ...string) (peers []*daemon, err error) {
	for len(peers) < n && err == nil {
		var d *daemon
		d, err = b.startPeerd(loopback, join, flags...)
		peers = append(peers, d)
	}
	return peers, err
}

func (d *daemon) await(what string, ready func(control.Status) bool) error {
	ctx, cancel := context.WithTimeout(d.ctx, time.Minute)
	defer cancel()
	return cluster.Await(ctx, func() error {
		status, err := d.Client.Status(d.ctx)
		if err == nil && !ready(status) {
			err = fmt.Errorf("a peer waited in vain for %s", what)
		}
		return err
	})
}

func (d *daemon) run(args ...string) (string, error) { return output(d.Ctl(d.ctx, args...)) }

func (d *daemon) put(input string) (string, error) { return d.run("put", input, "--copies", "1") }

// get raises peak to the most anonymous memory that peerctl, this peer or the others took. peak may be nil.
func (d *daemon) get(cid, input string, peak *int64, others ...*daemon) (time.Duration, error) {
	return d.checked(input, func(out string) error {
		cmd := d.Ctl(d.ctx, "get", cid, "-o", out)
		if peak == nil {
			_, err := output(cmd)
			return err
		}
		if err := cmd.Start(); err != nil {
			return err
		}
		pids := []int{cmd.Process.Pid, d.PID()}
		for _, other := range others {
			pids = append(pids, other.PID())
		}
		stop := cluster.WatchMemory(pids...)
		err := cmd.Wait()
		*peak = max(*peak, stop())
		return err
	})
}

// peerdGet has a new peer get the input from its publisher in each round.
func (b *bench) peerdGet(input string, from, to place, peak *int64, flags ...string) (runner, error) {
	holder, err := b.startPeerd(from, nil, flags...)
	if err != nil {
		return runner{}, err
	}
	cid, err := holder.put(input)
	return runner{name: "peerd", once: func() (time.Duration, error) {
		d, err := b.startPeerd(to, holder)
		if err == nil {
			err = b.awaitIdle(idleShare, holder, d)
		}
		if err != nil {
			return 0, err
		}
		return d.get(cid, input, peak, holder)
	}}, err
}

// idleShare is the part of a core that peers at rest may use.
const idleShare = 0.1

// awaitIdle lets peers finish their own business, such as handing names to a newcomer.
func (b *bench) awaitIdle(share float64, peers ...*daemon) error {
	const look = 300 * time.Millisecond
	for before, deadline := math.Inf(-1), time.Now().Add(10*time.Minute); time.Now().Before(deadline); time.Sleep(look) {
		var used float64
		for _, d := range peers {
			proc, err := procfs.NewProc(d.PID())
			if err != nil {
				return err
			}
			stat, err := proc.Stat()
			err = cmp.Or(err, b.ctx.Err())
			if err != nil {
				return err
			}
			used += stat.CPUTime()
		}
		if used-before < share*look.Seconds() {
			return nil
		}
		before = used
	}
	return errors.New("the peers do not come to rest")
}

// peerdPut has a new peer put the input in each round.
func (b *bench) peerdPut(input string, cid *string, peak *int64) runner {
	return runner{name: "peerd", once: func() (time.Duration, error) {
		d, err := b.startPeerd(loopback, nil)
		if err != nil {
			return 0, err
		}
		stop := cluster.WatchMemory(d.PID())
		defer func() { *peak = max(*peak, stop()) }()
		return timed(func() (err error) {
			*cid, err = d.put(input)
			return err
		})
	}}
}

func mib(bytes int64) float64 { return float64(bytes) / (1 << 20) }
