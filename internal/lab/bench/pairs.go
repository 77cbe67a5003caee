//go:build linux

package main

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"peerd/internal/lab/netlab"
)

// The works in this file have one holder and one requester.

const largeBytes = 1 << 30

func getLarge(b *bench) error {
	input, err := b.file(largeBytes)
	if err != nil {
		return err
	}
	var peak int64
	ours, oursErr := b.peerdGet(input, loopback, loopback, &peak)
	torrent, torrentErr := b.libtorrent(input, "encrypted", 1.4)
	kubo, kuboErr := b.kuboGet(input, 2.5)
	if err := cmp.Or(oursErr, torrentErr, kuboErr); err != nil {
		return err
	}
	err = b.race("get 1 GiB", ours, torrent, kubo, b.bareStream(input, true, loopback, loopback, 0.7), b.bareStream(input, false, loopback, loopback, 0))
	if err == nil {
		b.under("its anonymous memory", mib(peak), 128, " MiB")
	}
	return err
}

func getOpen(b *bench) error {
	input, err := b.file(largeBytes)
	if err != nil {
		return err
	}
	ours, oursErr := b.peerdGet(input, loopback, loopback, nil, "--open")
	torrent, torrentErr := b.libtorrent(input, "plain", 1)
	if err := cmp.Or(oursErr, torrentErr); err != nil {
		return err
	}
	return b.race("get 1 GiB, open network", ours, torrent)
}

func getTree(b *bench) error {
	input, err := b.goTree()
	if err != nil {
		return err
	}
	ours, oursErr := b.peerdGet(input, loopback, loopback, nil)
	torrent, torrentErr := b.libtorrent(input, "encrypted", 1)
	kubo, kuboErr := b.kuboGet(input, 4)
	if err := cmp.Or(oursErr, torrentErr, kuboErr); err != nil {
		return err
	}
	return b.race("get Go's source", ours, torrent, kubo)
}

func putBoth(b *bench) error {
	large, largeErr := b.file(largeBytes)
	tree, treeErr := b.goTree()
	if err := cmp.Or(largeErr, treeErr); err != nil {
		return err
	}
	if err := b.racePuts("put 1 GiB", large, 2, b.diskAlone(large)); err != nil {
		return err
	}
	return b.racePuts("put Go's source", tree, 5)
}

// racePuts compares the results by their CIDs, which cover every byte.
func (b *bench) racePuts(work, input string, times float64, more ...runner) error {
	var ours string
	var kubo runner
	if b.kubo != "" {
		kubo = runner{"Kubo", func() (time.Duration, error) {
			k, err := b.startKubo(nil)
			if err != nil {
				return 0, err
			}
			return timed(func() error {
				theirs, err := k.put(input)
				if err == nil && theirs != ours {
					err = fmt.Errorf("its CID is %s, and ours %s", theirs, ours)
				}
				return err
			})
		}, times}
	}
	return b.race(work, append([]runner{b.peerdPut(input, &ours, new(int64)), kubo}, more...)...)
}

// diskAlone only copies a file to the disk and syncs it, which Kubo does not.
func (b *bench) diskAlone(input string) runner {
	return runner{name: "dd, synced", once: func() (time.Duration, error) {
		return timed(func() error {
			_, err := output(exec.CommandContext(b.ctx, "dd", "if="+input, "of="+filepath.Join(b.dir, "copy"), "bs=16M", "oflag=direct", "conv=fsync"))
			return err
		})
	}}
}

func distant(b *bench) error {
	if os.Geteuid() != 0 {
		fmt.Fprintln(os.Stderr, "distant is left out: it needs root, for network namespaces")
		return nil
	}
	lab := netlab.New()
	b.undo = append(b.undo, lab.Close)
	hosts := lab.Distant(50 * time.Millisecond)
	large, largeErr := b.file(largeBytes)
	tree, treeErr := b.goTree()
	if err := cmp.Or(lab.Err(), largeErr, treeErr); err != nil {
		return err
	}
	from, to := place{hosts[0].Wrapper(), "/ip4/" + hosts[0].IP + "/tcp/0"}, place{hosts[1].Wrapper(), "/ip4/" + hosts[1].IP + "/tcp/0"}
	for _, w := range [][2]string{{"get 1 GiB", large}, {"get Go's source", tree}} {
		if err := b.scoped(func() error {
			ours, err := b.peerdGet(w[1], from, to, nil)
			if err != nil {
				return err
			}
			return b.race(w[0]+", 50 ms away", ours, b.bareStream(w[1], true, from, to, 0.8))
		}); err != nil {
			return err
		}
	}
	return nil
}
