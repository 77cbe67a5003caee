//go:build linux

package main

import (
	"os"
	"os/exec"
	"strings"
	"time"
)

// kubo is one daemon, which its test profile keeps on loopback and away from every public service.
type kubo struct {
	*bench
	env  []string
	addr string
}

func (b *bench) startKubo(connectTo *kubo) (*kubo, error) {
	dir, err := b.newDir()
	if err != nil {
		return nil, err
	}
	k := &kubo{bench: b, env: []string{"IPFS_PATH=" + dir, "IPFS_TELEMETRY=off"}}
	if _, err := k.run("init", "--profile=test,unixfs-v1-2025"); err != nil {
		return nil, err
	}
	daemon, err := b.start(k.env, b.kubo, "daemon", "--routing=dhtserver")
	if err == nil {
		_, err = daemon.await("Daemon is ready")
	}
	if err == nil {
		k.addr, err = k.run("id", "-f", "<addrs>")
		k.addr, _, _ = strings.Cut(k.addr, "\n")
	}
	if err == nil && connectTo != nil {
		_, err = k.run("swarm", "connect", connectTo.addr)
	}
	return k, err
}

func (k *kubo) run(args ...string) (string, error) {
	cmd := exec.CommandContext(k.ctx, k.kubo, append([]string{"--timeout=5m"}, args...)...)
	cmd.Env = append(os.Environ(), k.env...)
	return output(cmd)
}

func (k *kubo) put(input string) (string, error) { return k.run("add", "-Q", "-r", "--hidden", input) }

// get pins a folder first, which fetches it side by side; a plain get of one takes minutes.
func (k *kubo) get(cid, input string) (time.Duration, error) {
	info, err := os.Stat(input)
	if err != nil {
		return 0, err
	}
	return k.checked(input, func(out string) (err error) {
		if info.IsDir() {
			_, err = k.run("pin", "add", cid)
		}
		if err == nil {
			_, err = k.run("get", "--progress=false", cid, "-o", out)
		}
		return err
	})
}

func (b *bench) kuboGet(input string, times float64) (runner, error) {
	if b.kubo == "" {
		return runner{}, nil
	}
	holder, err := b.startKubo(nil)
	if err != nil {
		return runner{}, err
	}
	cid, err := holder.put(input)
	return runner{"Kubo", func() (time.Duration, error) {
		k, err := b.startKubo(holder)
		if err != nil {
			return 0, err
		}
		return k.get(cid, input)
	}, times}, err
}
