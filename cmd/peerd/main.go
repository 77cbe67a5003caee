// Command peerd runs one peer of a file-sharing network.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"peerd/internal/cli"
	"peerd/internal/text"
	"peerd/internal/version"
	"peerd/node"
	"peerd/node/config"
)

func main() {
	// The gateway's libraries leave megabytes of garbage as they initialise. The
	// store's tables would reuse those pages, and so be resident while still empty.
	debug.FreeOSMemory()
	paceCollector()
	err := command().Execute()
	if err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "peerd:", text.Printable(strings.ReplaceAll(err.Error(), "\n", "; ")))
	if errors.Is(err, config.ErrInvalid) {
		os.Exit(2)
	}
	os.Exit(1)
}

func command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "peerd",
		Short: "Run one peer of a file-sharing network",
		Long: `peerd runs one peer of a file-sharing network; peerctl talks to it.

With no arguments it starts a new private network. Each flag is also an
environment variable (PEERD_CAPACITY) and a key in config.toml in the data
folder, in that order of precedence.`,
		Example: `  peerd                                   start a network, or rejoin the last one
  peerd --join INVITE                     join the network of "peerctl invite"
  peerd --capacity 2TB --data /srv/peerd  lend a larger disk`,
		Version:       version.String(),
		SilenceUsage:  true,
		SilenceErrors: true,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return config.Invalid(fmt.Errorf("unexpected argument %.16q: peerd takes only flags, such as --join INVITE or --open=false; "+
					"commands belong to peerctl", args[0]))
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return run(cmd.Flags()) },
	}
	config.AddFlags(cmd.Flags())
	cmd.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return config.Invalid(cli.ExplainFlag(cmd, err)) })
	return cmd
}

func run(flags *pflag.FlagSet) error {
	cfg, warnings, err := config.Load(flags, os.Environ())
	if err != nil {
		return err
	}
	log := newLogger(cfg)
	for _, warning := range warnings {
		log.Warn(warning)
	}
	ctx, restoreSignals := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, restoreSignals) // a second signal ends the process at once
	n, err := node.Start(cfg, log)
	if err != nil {
		return err
	}
	peerctl := "peerctl"
	if flags.Changed("data") {
		peerctl += " --data " + cli.Quote(cfg.Data)
	}
	log.Info("to add a peer, run `" + peerctl + " invite` here and `peerd --join INVITE` there")
	select {
	case <-ctx.Done():
	case <-n.Left():
	}
	log.Info("stopping")
	if err := n.Close(); err != nil {
		return err
	}
	log.Info("stopped")
	return nil
}

func newLogger(cfg config.Config) *slog.Logger {
	opts := &slog.HandlerOptions{Level: cfg.LogLevel}
	if cfg.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(text.SafeJSON{W: os.Stderr}, opts))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, opts))
}
