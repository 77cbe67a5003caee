//go:build linux

package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// kubo is one daemon, on loopback, that knows of no public service.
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
	k := &kubo{bench: b, env: []string{"IPFS_PATH=" + dir, "IPFS_TELEMETRY=off", "GOLOG_LOG_LEVEL=fatal"}}
	if _, err := k.run("init", "--profile=test,unixfs-v1-2025"); err != nil {
		return nil, err
	}
	if err := confine(filepath.Join(dir, "config")); err != nil {
		return nil, err
	}
	daemon, err := b.start(k.env, b.kubo, "daemon")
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

// confine leaves a configuration with a DHT of its own peers, and nothing that it would look up elsewhere.
func confine(path string) error {
	raw, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var config map[string]json.RawMessage
	if err := json.Unmarshal(raw, &config); err != nil {
		return err
	}
	for section, value := range map[string]string{
		"Routing": `{"Type": "dhtserver", "LoopbackAddressesOnLanDHT": true}`, "Bootstrap": `[]`,
		"AutoConf": `{"Enabled": false}`, "AutoTLS": `{"Enabled": false}`, "DNS": `{}`, "Ipns": `{}`,
	} {
		config[section] = json.RawMessage(value)
	}
	if raw, err = json.Marshal(config); err != nil {
		return err
	}
	return os.WriteFile(path, raw, 0o600)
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
