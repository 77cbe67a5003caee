// Package cluster runs real peerd processes on loopback, for the demo, the
// tests and the benchmarks.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

// Binaries are the paths of the two commands.
type Binaries struct{ Peerd, Peerctl string }

// Build compiles the commands into dir, passing flags to go build. The working
// folder must be inside the module.
func Build(ctx context.Context, dir string, flags ...string) (Binaries, error) {
	return buildFrom(ctx, ".", dir, flags...)
}

func buildFrom(ctx context.Context, source, dir string, flags ...string) (Binaries, error) {
	args := slices.Concat([]string{"build", "-C", source, "-o", dir + string(filepath.Separator)}, flags, []string{"peerd/cmd/..."})
	if out, err := exec.CommandContext(ctx, "go", args...).CombinedOutput(); err != nil {
		return Binaries{}, fmt.Errorf("go build: %w: %s", err, out)
	}
	return binariesIn(dir)
}

func binariesIn(dir string) (Binaries, error) {
	peerd, peerdErr := exec.LookPath(filepath.Join(dir, "peerd"))
	peerctl, peerctlErr := exec.LookPath(filepath.Join(dir, "peerctl"))
	return Binaries{Peerd: peerd, Peerctl: peerctl}, errors.Join(peerdErr, peerctlErr)
}

// Cluster is a set of peers whose data folders share a parent.
type Cluster struct {
	Binaries
	Dir   string
	Peers []*Peer
}

// Add starts another peer with the given flags, and waits until it answers.
func (c *Cluster) Add(ctx context.Context, flags ...string) (*Peer, error) {
	p := c.New()
	return p, p.Start(ctx, flags...)
}

// New returns a peer that has not been started.
func (c *Cluster) New() *Peer {
	name := fmt.Sprintf("peer%d", len(c.Peers))
	p := &Peer{Binaries: c.Binaries, Name: name, Data: filepath.Join(c.Dir, name), Log: filepath.Join(c.Dir, name+".log")}
	c.Peers = append(c.Peers, p)
	return p
}

// Stop stops every peer that is running, and reports those that did not end cleanly.
func (c *Cluster) Stop() error {
	errs := make([]error, len(c.Peers))
	var stopping sync.WaitGroup
	for i, p := range c.Peers {
		stopping.Go(func() { errs[i] = p.Stop() })
	}
	stopping.Wait()
	return errors.Join(errs...)
}

// Await polls until check returns nil. If ctx ends first, it returns check's last error.
func Await(ctx context.Context, check func() error) error {
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(pause):
		}
	}
}

// environment keeps the caller's own peerd settings away from the cluster.
func environment() []string {
	return slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "PEERD_") })
}
