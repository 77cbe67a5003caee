//go:build linux

package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
)

// output runs a command to its end.
func output(cmd *exec.Cmd) (string, error) {
	out, err := cmd.Output()
	if failure, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%s: %w: %s", cmd, err, failure.Stderr)
	}
	return strings.TrimSpace(string(out)), err
}

// process is a program that answers lines with lines. It is killed at the end of its scope.
type process struct {
	name string
	in   io.Writer
	out  *bufio.Reader
}

func (b *bench) start(env []string, args ...string) (*process, error) {
	cmd := exec.CommandContext(b.ctx, args[0], args[1:]...)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), os.Stderr
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	b.undo = append(b.undo, func() error {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()         // it was killed
		return nil
	})
	return &process{name: args[0], in: in, out: bufio.NewReader(out)}, nil
}

// await returns the rest of the next line that starts with prefix.
func (p *process) await(prefix string) (string, error) {
	for {
		line, err := p.out.ReadString('\n')
		if err != nil {
			return "", fmt.Errorf("%s ended before it said %q", p.name, prefix)
		}
		if rest, ok := strings.CutPrefix(line, prefix); ok {
			return strings.TrimSpace(rest), nil
		}
	}
}

// do has a process that is ready begin, and waits until it is done.
func (p *process) do(line string) error {
	_, err := fmt.Fprintln(p.in, line)
	if err == nil {
		_, err = p.await("done")
	}
	return err
}

// startReady also waits until the process says that it is ready, and returns what it adds.
func (b *bench) startReady(args ...string) (*process, string, error) {
	p, err := b.start(nil, args...)
	if err != nil {
		return nil, "", err
	}
	said, err := p.await("ready")
	return p, said, err
}
