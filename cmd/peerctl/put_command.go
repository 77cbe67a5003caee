package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"peerd/internal/cli"
	"peerd/node/control"
)

// commandStopWait is how long the command of a failed put has to end before it is killed.
const commandStopWait = 2 * time.Second

// isCommand reports whether the arguments of a put are a command to run.
//
// A "--" also comes before a PATH that starts with a dash, so one word after it
// is a command only if it cannot be a PATH. Without --name, nothing that exists
// as a file is run, since `put -- *` is a mistake and no command.
func isCommand(put *cobra.Command, args []string) bool {
	allAfterDashes := put.ArgsLenAtDash() == 0 && len(args) > 0
	if !allAfterDashes || args[0] == "-" {
		return false
	}
	named := put.Flags().Changed("name")
	_, err := os.Lstat(args[0])
	noSuchFile := errors.Is(err, fs.ErrNotExist)
	if len(args) > 1 {
		return named || noSuchFile
	}
	return named && noSuchFile && isOnPath(args[0])
}

func isOnPath(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}

// isProgram reports whether path is a file that could have been meant as a command:
// it can be run, or is a script that lacks only the right to, or has a program's name.
func isProgram(path string) bool {
	info, err := os.Stat(path)
	if err != nil {
		return false
	}
	if !info.Mode().IsRegular() {
		return isOnPath(path)
	}
	isExecutable := info.Mode()&0o111 != 0
	return isExecutable || isOnPath(path) || isScript(path)
}

func isScript(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	var start [2]byte
	_, err = io.ReadFull(f, start[:])
	return err == nil && string(start[:]) == "#!"
}

// putProgram puts a file that came after "--", as release 1 did. If its output
// was meant, the name's old content is the last real one, so that is kept.
func putProgram(ctx context.Context, c *control.Client, path string, opts control.PutOptions) (control.PutResult, error) {
	command := path
	if filepath.Base(path) == path && !isOnPath(path) {
		command = "./" + path
	}
	note("putting the file %s itself; to run it and put its output, write `-- env %s`", path, cli.Quote(command))
	if opts.Name == "" { // it then replaces only an earlier version of itself
		return putPath(ctx, c, path, opts)
	}
	const doubt = "the file may have been meant as a command (if it was not, leave out the --)"
	cautious := opts
	cautious.Replace, cautious.Keep = false, 0
	result, err := putPath(ctx, c, path, cautious)
	if opts.Replace && result.Previous != "" {
		result.KeptBecause = doubt
	}
	if opts.Keep > 0 && result.Version != 1 {
		result.NotPrunedBecause = doubt
	}
	return result, err
}

// putOutput runs a command, and puts its standard output if it succeeds.
func putOutput(ctx context.Context, c *control.Client, args []string, opts control.PutOptions) (control.PutResult, error) {
	// A command may have effects, so it is not run for a daemon that is not there.
	if _, err := c.Status(ctx); err != nil {
		return control.PutResult{}, err
	}
	if opts.Keep > 0 { // nor for one that would refuse the put
		if err := c.CheckVersions(ctx); err != nil {
			return control.PutResult{}, err
		}
	}
	output, commandEnd, err := os.Pipe()
	if err != nil {
		return control.PutResult{}, err
	}
	running, stop := context.WithCancel(ctx)
	command := exec.CommandContext(running, args[0], args[1:]...)
	command.Stdin, command.Stdout, command.Stderr = os.Stdin, commandEnd, os.Stderr
	command.Cancel = func() error { return command.Process.Signal(syscall.SIGTERM) }
	command.WaitDelay = commandStopWait
	wait := sync.OnceValue(command.Wait)
	defer func() {
		stop()
		output.Close()
		_ = wait() // either the put has seen this error, or it has failed with its own
	}()
	err = command.Start()
	commandEnd.Close()
	if err != nil {
		return control.PutResult{}, fmt.Errorf("cannot run %s: %w", args[0], cmp.Or(errors.Unwrap(err), err))
	}
	opts.Confirm = func(bool) error {
		if err := wait(); err != nil {
			return fmt.Errorf("%s failed (%w), so nothing was put, and no name has changed", args[0], err)
		}
		return nil
	}
	return putProduced(ctx, c, opts, func(opts control.PutOptions) (control.PutResult, error) {
		return c.PutReader(ctx, output, opts)
	})
}
