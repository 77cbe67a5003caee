// Command demo shows peerd's main job on one machine: it starts a few peers on
// loopback, puts a file on one, gets it on others, shows the hops and the
// replicas, and cleans up.
//
//	go run ./internal/demo [FILE or FOLDER]
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"peerd/internal/cli"
	"peerd/internal/lab/cluster"
	"peerd/internal/text"
)

const (
	peers        = 8
	defaultBytes = 32 << 20
)

func main() {
	if len(os.Args) > 2 || len(os.Args) == 2 && strings.HasPrefix(os.Args[1], "-") {
		fmt.Fprintln(os.Stderr, "usage: go run ./internal/demo [FILE or FOLDER]")
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGPIPE)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", text.Printable(err.Error()))
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) (err error) {
	dir, err := os.MkdirTemp("", "peerd-demo")
	if err != nil {
		return err
	}
	d := demo{ctx: ctx, Cluster: &cluster.Cluster{Dir: dir}}
	defer func() {
		if err = errors.Join(err, d.Stop(), os.RemoveAll(dir)); err == nil {
			fmt.Println("\nThe peers are stopped and their folders removed.")
		}
	}()
	input, err := chooseInput(dir, args)
	if err != nil {
		return err
	}
	fmt.Println("Building peerd and peerctl...")
	if d.Binaries, err = cluster.Build(ctx, dir); err != nil {
		return err
	}
	if err := d.start(); err != nil {
		return err
	}
	return d.share(input)
}

func chooseInput(dir string, args []string) (string, error) {
	if len(args) > 0 {
		abs, err := filepath.Abs(args[0])
		if err != nil {
			return "", err
		}
		return filepath.EvalSymlinks(abs)
	}
	f, err := os.Create(filepath.Join(dir, "sample.bin"))
	if err != nil {
		return "", err
	}
	_, err = io.CopyN(f, rand.Reader, defaultBytes)
	return f.Name(), errors.Join(err, f.Close())
}

type demo struct {
	*cluster.Cluster
	ctx context.Context
}

// start links the peers in a line, so that there are peers in between to watch.
func (d demo) start() error {
	fmt.Printf("Starting %d peers on loopback, joined by one invite and linked in a line...\n", peers)
	last, err := d.Add(d.ctx, "--degree", "0")
	if err != nil {
		return err
	}
	invite, err := last.Client.Invite(d.ctx)
	for err == nil && len(d.Peers) < peers {
		last, err = d.Add(d.ctx, "--join", invite.Invite, "--neighbour", last.Status.Addrs[0])
	}
	if err != nil {
		return err
	}
	return d.await(func() error {
		for _, p := range d.Peers[1 : peers-1] {
			if status, err := p.Client.Status(d.ctx); err != nil || status.Neighbours < 2 {
				return errors.Join(fmt.Errorf("%s lacks a neighbour", p.Name), err)
			}
		}
		return nil
	})
}

func (d demo) await(check func() error) error {
	ctx, cancel := context.WithTimeout(d.ctx, time.Minute)
	defer cancel()
	return cluster.Await(ctx, check)
}

func (d demo) share(input string) error {
	out, err := d.show(d.Peers[0], "put", input, "--copies", "1")
	if err != nil {
		return err
	}
	cid, _, _ := strings.Cut(out, "\n")
	for _, p := range []*cluster.Peer{d.Peers[5], d.Peers[3], d.Peers[7]} {
		output := filepath.Join(d.Dir, "got-by-"+p.Name)
		if _, err := d.show(p, "get", cid, "--trace", "-o", output); err != nil {
			return err
		}
		if err := cluster.Same(input, output); err != nil {
			return err
		}
		fmt.Println("It matches the original, byte for byte.")
		if err := d.showHolders(cid); err != nil {
			return err
		}
	}
	return nil
}

// show runs peerctl and prints what it said, with names in place of peer IDs.
func (d demo) show(p *cluster.Peer, args ...string) (string, error) {
	renames := []string{d.Dir + string(filepath.Separator), ""}
	for _, other := range d.Peers {
		renames = append(renames, other.Status.ID, other.Name)
	}
	rename := strings.NewReplacer(renames...).Replace
	fmt.Printf("\n%s$ peerctl", p.Name)
	for _, arg := range args {
		fmt.Print(" ", text.Printable(cli.Quote(rename(arg))))
	}
	out, err := p.Ctl(d.ctx, args...).CombinedOutput()
	fmt.Print("\n", rename(string(out)))
	return string(out), err
}

// showHolders waits for the replicas, which yield to the get, and lists them.
func (d demo) showHolders(cid string) error {
	var holders []string
	err := d.await(func() error {
		holders = nil
		for _, p := range d.Peers {
			status, statusErr := p.Client.Status(d.ctx)
			files, filesErr := p.Client.Files(d.ctx)
			if err := errors.Join(statusErr, filesErr); err != nil || status.Downloads > 0 {
				return errors.Join(fmt.Errorf("%s is still fetching", p.Name), err)
			}
			for _, f := range files {
				if f.CID == cid {
					holders = append(holders, fmt.Sprintf("%s (%s)", p.Name, f.Kind))
				}
			}
		}
		return nil
	})
	fmt.Println("Held by:", strings.Join(holders, ", "))
	return err
}
