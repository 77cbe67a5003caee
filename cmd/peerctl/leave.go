package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"peerd/node/control"
)

// leaveNoteEvery paces the notes of a long hand-over.
const leaveNoteEvery = 5 * time.Second

func (a *app) leaveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "leave",
		Short: "Hand everything over to other peers, and stop the daemon",
		Long: `Hand everything over to other peers, and stop the daemon.

The daemon refuses new puts, pins and removals, and waits for those under way.
Every durable copy, and every pinned file that nobody else keeps, is made on
another peer first. If peers refuse, the daemon stays and leave exits 6.
It then also names the files of which no other peer keeps a copy.
Nothing is deleted from the data folder. For a restart, just stop the daemon.`,
		Example: "  peerctl leave",
		Args:    exactArgs(0),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, _ []string) error {
			noted := time.Now()
			d, err := c.Leave(ctx, func(done, total int64) {
				if time.Since(noted) > leaveNoteEvery {
					noted = time.Now()
					note("handed over %d of %s", done, count(int(total), "file"))
				}
			})
			if err != nil {
				return err
			}
			return a.reportDeparture(ctx, c, d)
		}),
	}
}

func (a *app) reportDeparture(ctx context.Context, c *control.Client, d control.Departure) error {
	if d.Left {
		if d.Short > 0 {
			note("the remaining peers are too few for all the copies of %s; the rest are made as peers join", count(d.Short, "file"))
		}
		return printResult(a, d, fmt.Sprintf("handed over %s; the daemon is stopping", count(d.Files, "file")))
	}
	if a.json {
		if err := printJSON(d); err != nil {
			return err
		}
	}
	for _, cid := range d.Stuck {
		note("not handed over: %s", cid)
	}
	for _, cid := range d.OnlyHere {
		note("no other peer keeps a copy: %s", cid)
	}
	if len(d.OnlyHere) > 0 {
		note("%s would be lost with this peer; do not give it up before leave has succeeded", count(len(d.OnlyHere), "file"))
	}
	if d.Unreadable > 0 {
		cause := "peerctl verify names the damage"
		if s, err := c.Status(ctx); err == nil && s.StoreFault != "" {
			cause = s.StoreFault
		}
		return partialError{fmt.Errorf("%s cannot be read here and no other holder answers, so this peer stays: %s", count(d.Unreadable, "file"), cause)}
	}
	return partialError{fmt.Errorf("no other peer took %s, so this one stays; add a peer with room and try again", count(len(d.Stuck), "file"))}
}
