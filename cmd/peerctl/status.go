package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"peerd/internal/text"
	"peerd/node/control"
)

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "Show this peer at a glance",
		Example: "  peerctl status\n  peerctl status --json | jq .used_bytes",
		Args:    exactArgs(0),
		RunE: a.withClient(func(ctx context.Context, c *control.Client, _ []string) error {
			status, err := c.Status(ctx)
			if err != nil {
				return err
			}
			if a.json {
				return printJSON(status)
			}
			return printRows(statusRows(status)...)
		}),
	}
}

func statusRows(s control.Status) [][]string {
	rows := [][]string{
		{"peer", s.ID},
		{"network", fmt.Sprintf("%s; %s, %s connected", s.Network, count(s.Neighbours, "neighbour"), count(s.Connections, "peer"))},
	}
	if line := natLine(s.NAT); line != "" {
		rows = append(rows, []string{"reach", line})
	}
	if s.Problem != "" {
		rows = append(rows, []string{"problem", s.Problem})
	}
	rows = append(rows,
		[]string{"store", fmt.Sprintf("%s of %s in %s", text.Size(s.UsedBytes), text.Size(s.CapacityBytes), count(s.Files, "file"))},
		[]string{"copies", copiesLine(s)},
	)
	rows = append(rows, lossRows(s)...)
	rows = append(rows,
		[]string{"names", namesLine(s)},
		[]string{"policy", s.Policy + ", with " + s.Forward + " walkers"},
		[]string{"data", s.Data},
		[]string{"http", cmp.Or(s.HTTP, "off")},
		[]string{"gateway", cmp.Or(s.Gateway, "off")},
	)
	for _, addr := range s.Addrs {
		rows = append(rows, []string{"address", addr})
	}
	return append(rows, []string{"version", s.Version})
}

const filteredOut = "--address-filter leaves this peer no address that another machine can dial"

// natLine is empty where no NAT or relay is involved, and nothing keeps others from dialling.
func natLine(s control.NATStatus) string {
	var parts []string
	switch relays := count(len(s.Relays), "relay"); {
	case s.Behind && len(s.Relays) == 0:
		parts = append(parts, "behind a NAT, and no member relays for it")
	case s.Behind:
		parts = append(parts, "behind a NAT, with "+relays)
	case len(s.Relays) > 0:
		parts = append(parts, "some peers could not dial it, so it has "+relays)
	}
	if s.Filtered {
		parts = append(parts, filteredOut)
	}
	if s.PortMappingFault != "" {
		parts = append(parts, s.PortMappingFault)
	}
	if s.RelayedPeers > 0 {
		parts = append(parts, count(s.RelayedPeers, "peer")+" reached only through a relay")
	}
	if s.Circuits > 0 {
		parts = append(parts, "relaying "+count(s.Circuits, "connection")+" for others")
	}
	return strings.Join(parts, "; ")
}

func namesLine(s control.Status) string {
	if !s.Ring.Joined && s.StoreFault != "" {
		return "other peers keep its share until it can write again"
	}
	return ringLine(s.Ring)
}

// lossRows are none on a healthy peer.
func lossRows(s control.Status) (rows [][]string) {
	const named = 10
	shown := s.Lost[:min(len(s.Lost), named)]
	for _, f := range shown {
		rows = append(rows, []string{"lost", fileLabel(f)})
	}
	if more := s.LostFiles - len(shown); more > 0 {
		rows = append(rows, []string{"lost", fmt.Sprintf("%d more; `peerctl verify` names them all", more)})
	}
	if s.SetAsideBytes > 0 {
		rows = append(rows, []string{"set aside", text.Size(s.SetAsideBytes) + " that belongs to no known file; see `peerctl verify`"})
	}
	return rows
}

func copiesLine(s control.Status) string {
	line := fmt.Sprintf("%s kept for good; %s short of copies", text.Size(s.KeptBytes), count(s.ShortFiles, "file"))
	if s.DamagedFiles > 0 {
		line += fmt.Sprintf("; %d damaged", s.DamagedFiles)
	}
	return line
}
