package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"

	"peerd/internal/text"
)

// What a peer needs of the machine's memory under load, the kernel's part included.
const (
	processMemory   = 32 << 20
	containerMemory = 64 << 20
)

func checkMemory(peers int, each, available int64) error {
	if need := int64(peers) * each; need > available {
		return fmt.Errorf("%d peers need about %s of memory, and %s is available; ask for at most %d, or free some",
			peers, text.Size(need), text.Size(available), available/each)
	}
	return nil
}

// availableMemory is the least of what the kernel has and what the limits of
// this process's control groups allow.
func availableMemory() int64 {
	least := int64(1 << 62)
	if proc, err := procfs.NewDefaultFS(); err == nil {
		if info, err := proc.Meminfo(); err == nil && info.MemAvailableBytes != nil {
			least = int64(*info.MemAvailableBytes)
		}
	}
	self, err := procfs.Self()
	if err != nil {
		return least
	}
	groups, _ := self.Cgroups() // none, no limits
	for _, g := range groups {
		for dir := g.Path; ; dir = filepath.Dir(dir) {
			for _, file := range []string{"/sys/fs/cgroup" + dir + "/memory.max", "/sys/fs/cgroup/memory" + dir + "/memory.limit_in_bytes"} {
				if limit, ok := readNumber(file); ok {
					least = min(least, limit)
				}
			}
			if dir == filepath.Dir(dir) {
				break
			}
		}
	}
	return least
}

// checkARP guards a limit that all containers share. Past it they lose packets
// to each other, with a word only in the kernel's log.
func checkARP(peers int, limit int64) error {
	if need := int64(peers * peers); need > limit {
		return fmt.Errorf("%d containers need up to %d entries in the kernel's ARP table, which has %d; use --driver process, or run "+
			"`sudo sysctl net.ipv4.neigh.default.gc_thresh2=%[2]d net.ipv4.neigh.default.gc_thresh3=%[4]d`", peers, need, limit, 2*need)
	}
	return nil
}

func readNumber(file string) (int64, bool) {
	raw, _ := os.ReadFile(file) // no file, no number
	n, err := strconv.ParseInt(strings.TrimSpace(string(raw)), 10, 64)
	return n, err == nil
}
