//go:build linux

package main

import (
	_ "embed"
	"fmt"
	"path/filepath"
	"time"
)

//go:embed torrent.py
var torrentScript string

// libtorrent seeds the input, in the mode "encrypted" or "plain". A get is timed
// in a session that is up and has read the torrent, so Python's start costs it nothing.
func (b *bench) libtorrent(input, mode string, times float64) (runner, error) {
	torrent := filepath.Join(b.dir, mode+".torrent")
	_, port, err := b.startReady(b.python, "-c", torrentScript, mode, "seed", torrent, input)
	if err != nil {
		return runner{}, fmt.Errorf("%w; install python3-libtorrent, or name a Python that has it with -python", err)
	}
	return runner{"libtorrent, " + mode, func() (time.Duration, error) {
		p, _, err := b.startReady(b.python, "-c", torrentScript, mode, "get", torrent, port)
		if err != nil {
			return 0, err
		}
		return b.checked(input, func(out string) error { return p.do(filepath.Dir(out)) })
	}, times}, nil
}
