package node_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"peerd/node"
	"peerd/node/config"
	"peerd/node/control"
)

// Two peers in one program: the second joins the first's network, and gets
// what the first has put.
func Example() {
	dir, err := os.MkdirTemp("", "peers")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	if err := putAndGet(context.Background(), dir); err != nil {
		fmt.Println(err)
	}
	// Output:
	// bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e
	// hello world
}

func putAndGet(ctx context.Context, dir string) error {
	cfg := config.Default()
	cfg.Listen, cfg.HTTP = []string{"/ip4/127.0.0.1/tcp/0"}, "" // any free port, and no dashboard

	cfg.Data = filepath.Join(dir, "first")
	first, err := node.Start(cfg, nil)
	if err != nil {
		return err
	}
	defer first.Close()
	invite, err := first.Client().Invite(ctx)
	if err != nil {
		return err
	}

	cfg.Data, cfg.Join = filepath.Join(dir, "second"), invite.Invite
	second, err := node.Start(cfg, nil)
	if err != nil {
		return err
	}
	defer second.Close()

	put, err := first.Client().PutReader(ctx, strings.NewReader("hello world"), control.PutOptions{Copies: 1})
	if err != nil {
		return err
	}
	fmt.Println(put.CID)
	_, err = second.Client().GetTo(ctx, put.CID, os.Stdout, control.GetOptions{})
	return err
}
