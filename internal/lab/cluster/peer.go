package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"peerd/node/control"
)

// stopTimeout is how long a peer has to end after SIGTERM.
const stopTimeout = 30 * time.Second

// Peer is one peerd process and its data folder.
type Peer struct {
	Binaries
	Name, Data string
	// Log is the file that has its standard error.
	Log string
	// Wrapper is a command that runs the daemon in its own process, such as
	// "ip netns exec NAME". It may be empty.
	Wrapper []string
	// Client and Status are set by Start.
	Client *control.Client
	Status control.Status

	cmd    *exec.Cmd
	exited chan struct{}
	err    error // from Wait
}

// Daemon returns the command that runs the peer: on loopback and free ports,
// unless flags say otherwise.
func (p *Peer) Daemon(flags ...string) *exec.Cmd {
	args := slices.Concat(p.Wrapper, []string{p.Peerd, "--data", p.Data, "--http", "127.0.0.1:0"}, flags)
	if !slices.Contains(flags, "--listen") {
		args = append(args, "--listen", "/ip4/127.0.0.1/tcp/0")
	}
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env = environment()
	return cmd
}

// Ctl returns a peerctl command for this peer.
func (p *Peer) Ctl(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, p.Peerctl, args...)
	cmd.Env = append(environment(), "PEERD_DATA="+p.Data)
	return cmd
}

// Start runs the peer and waits until it answers.
func (p *Peer) Start(ctx context.Context, flags ...string) error {
	log, err := os.OpenFile(p.Log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	p.Client, err = control.NewClient(p.Data)
	if err != nil {
		return err
	}
	cmd, exited := p.Daemon(flags...), make(chan struct{})
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	p.cmd, p.exited = cmd, exited
	go func() {
		p.err = cmd.Wait()
		cancel()
		close(exited)
	}()
	err = Await(ctx, func() (err error) {
		p.Status, err = p.Client.Status(ctx)
		return err
	})
	if err != nil {
		p.Kill()
		return fmt.Errorf("%s did not start: %w\n%s", p.Name, err, p.Logged())
	}
	return nil
}

// Running reports whether the peer was started and not stopped or killed since.
func (p *Peer) Running() bool { return p.cmd != nil }

// Signal sends a signal to a running peer.
func (p *Peer) Signal(s os.Signal) error { return p.cmd.Process.Signal(s) }

// Stop asks the peer to end, and reports if it did not do so cleanly.
func (p *Peer) Stop() error {
	if !p.Running() {
		return nil
	}
	defer p.Kill()
	if err := p.Signal(syscall.SIGTERM); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return nil // a system without SIGTERM leaves only Kill
	}
	select {
	case <-p.exited:
	case <-time.After(stopTimeout):
		p.Signal(syscall.SIGQUIT) //nolint:errcheck // only for the stacks in the log
		<-p.exited
	}
	if p.err != nil {
		return fmt.Errorf("%s: %w\n%s", p.Name, p.err, p.Logged())
	}
	return nil
}

// Kill ends the peer as a crash would.
func (p *Peer) Kill() {
	if p.Running() {
		_ = p.cmd.Process.Kill() // it may have ended already
		<-p.exited
		p.cmd = nil
	}
}

// Logged returns the peer's log.
func (p *Peer) Logged() string {
	raw, _ := os.ReadFile(p.Log) // no file, no log
	return string(raw)
}

// PID returns a running peer's process ID.
func (p *Peer) PID() int { return p.cmd.Process.Pid }
