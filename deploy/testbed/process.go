package testbed

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
)

const (
	// firstPort is below the ports that Linux hands out to outgoing connections.
	firstPort = 20000
	// stopTimeout is how long a peer has to shut down before it is killed.
	stopTimeout = time.Minute
)

// processes runs peers on loopback. It keeps no process IDs, which could be
// stale or missing after a crash, and knows a peer by its data folder instead.
type processes struct{ *Testbed }

func (d processes) prepare(_ context.Context, o Options) (err error) {
	if o.Image != "" || o.Subnet != "" {
		return invalid("an image and a subnet are for the compose driver")
	}
	if err := checkMemory(d.Size(), processMemory, availableMemory()); err != nil {
		return err
	}
	d.plan.Peerd, err = findProgram("peerd", o.Peerd)
	if err != nil {
		return err
	}
	// An address of its own keeps a stopped peer's ports from other testbeds.
	host := fmt.Sprintf("127.%d.%d.1", 1+rand.IntN(254), rand.IntN(256))
	ports, err := freePorts(host, 2*d.Size()+1)
	if err != nil {
		return err
	}
	for i := range d.plan.Peers {
		d.plan.Peers[i] = member{Host: host, Port: ports[2*i], HTTPPort: ports[2*i+1]}
	}
	d.plan.Prometheus.Addr = fmt.Sprintf("%s:%d", host, ports[len(ports)-1])
	switch o.Prometheus {
	case "off":
	case "auto":
		d.plan.Prometheus.Binary, err = findProgram("prometheus", "")
		if err != nil {
			o.Note("running without Prometheus, which is not installed")
		}
	default:
		d.plan.Prometheus.Binary, err = findProgram("prometheus", o.Prometheus)
		return err
	}
	return nil
}

func freePorts(host string, n int) (ports []int, err error) {
	for port := firstPort; len(ports) < n; port++ {
		l, err := net.Listen("tcp", fmt.Sprintf("%s:%d", host, port))
		if err == nil {
			ports, err = append(ports, port), l.Close()
		}
		if err != nil && !errors.Is(err, syscall.EADDRINUSE) {
			return nil, fmt.Errorf("find free ports: %w", err)
		}
	}
	return ports, nil
}

func (d processes) create(context.Context) error { return os.MkdirAll(d.path(logsDir), 0o700) }

func (d processes) command(peer int) []string {
	if peer == prometheus {
		return append([]string{d.plan.Prometheus.Binary}, d.plan.Prometheus.args(d.path(prometheusDir))...)
	}
	return []string{d.plan.Peerd, "--data", d.Data(peer)}
}

func (d processes) logFile(peer int) string { return d.path(logsDir, service(peer)+".log") }

func (processes) provide(context.Context, []int) error { return nil }

// start makes a process that outlives this one.
func (d processes) start(_ context.Context, peer int) error {
	log, err := os.OpenFile(d.logFile(peer), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	args := d.command(peer)
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Stderr, cmd.SysProcAttr = d.dir, log, detached()
	cmd.Env = slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "PEERD_") })
	cmd.Env = append(cmd.Env, fmt.Sprint("GOMAXPROCS=", d.threads()))
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start %s: %w", service(peer), err)
	}
	return cmd.Process.Release()
}

func (d processes) running(context.Context) (map[int]int, error) {
	all, err := procfs.AllProcs()
	if err != nil {
		return nil, err
	}
	pids := map[int]int{}
	for _, p := range all {
		args, _ := p.CmdLine() // it has ended
		if len(args) < 3 {
			continue
		}
		peer, err := strconv.Atoi(filepath.Base(args[2]))
		if err != nil || peer < 0 {
			peer = prometheus
		}
		if slices.Equal(args, d.command(peer)) {
			pids[peer] = p.PID
		}
	}
	return pids, nil
}

func (d processes) stop(ctx context.Context, peers []int) error {
	pids, err := d.running(ctx)
	if err != nil {
		return err
	}
	var chosen []int
	for _, peer := range peers {
		if pid := pids[peer]; pid != 0 {
			chosen = append(chosen, pid)
		}
	}
	return end(ctx, chosen, stopTimeout)
}

func (d processes) remove(ctx context.Context) error { return d.kill(ctx) }

func (d processes) kill(ctx context.Context) error {
	return poll(ctx, func() (int, string, error) {
		pids, err := d.running(ctx)
		return len(pids), "some peers still run", errors.Join(err, end(ctx, slices.Collect(maps.Values(pids)), 0))
	})
}

// end asks processes to end, kills them after the grace period, and waits.
func end(ctx context.Context, pids []int, grace time.Duration) error {
	deadline := time.Now().Add(grace)
	if grace > 0 {
		if err := signal(pids, syscall.SIGTERM); err != nil {
			return err
		}
	}
	return poll(ctx, func() (_ int, reason string, err error) {
		pids = slices.DeleteFunc(pids, ended)
		if !time.Now().Before(deadline) {
			err = signal(pids, syscall.SIGKILL)
		}
		return len(pids), fmt.Sprintf("the processes %v do not end", pids), err
	})
}

func signal(pids []int, s os.Signal) error {
	for _, pid := range pids {
		p, err := os.FindProcess(pid)
		if err == nil {
			err = errors.Join(p.Signal(s), p.Release())
		}
		if err != nil && !errors.Is(err, os.ErrProcessDone) {
			return fmt.Errorf("end process %d: %w", pid, err)
		}
	}
	return nil
}

// ended reports whether a process has let go of its ports and locks, which its
// last thread does. One that nobody has waited for stays listed.
func ended(pid int) bool {
	p, err := procfs.NewProc(pid)
	if err != nil {
		return true
	}
	stat, err := p.Stat()
	return err != nil || stat.State == "Z" && stat.NumThreads <= 1
}

func (d processes) log(_ context.Context, peer int) string {
	raw, _ := os.ReadFile(d.logFile(peer)) // no file, no log
	return lastLine(string(raw))
}
