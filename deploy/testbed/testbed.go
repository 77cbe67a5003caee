// Package testbed runs a whole network of peers on one Linux machine, as
// containers or as processes. A testbed is a folder: it has a data folder for
// each peer, whose control socket is reached directly under either driver.
// docs/guide/testbeds.md is the manual.
package testbed

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/gofrs/flock"

	"peerd/internal/disk"
	"peerd/node/control"
)

// What a testbed's folder holds.
const (
	planFile      = "testbed.json"
	lockFile      = "testbed.lock"
	composeFile   = "compose.yml"
	envFile       = ".env"
	peersDir      = "peers"
	logsDir       = "logs"
	sharedPeerd   = "peerd"
	prometheusDir = "prometheus"
)

const planVersion = 1

// Testbed is a network of peers, numbered from 0. Its methods may be called
// side by side for different peers.
type Testbed struct {
	dir     string
	plan    plan
	driver  driver
	clients []*control.Client
	// minority lists the peers that are cut off from the rest.
	minority []int
}

// plan is all that later commands need to know. It is on disk before anything
// else is made, so that [Testbed.Down] can undo an interrupted start.
type plan struct {
	Version int `json:"version"`
	// Name is random. It labels whatever is made in the engine.
	Name     string   `json:"name"`
	Driver   string   `json:"driver"`
	Topology string   `json:"topology"`
	Graph    [][]int  `json:"graph,omitempty"`
	Peers    []member `json:"peers"`
	// Settings are those that all peers share.
	Settings map[string][]string `json:"settings"`
	// MadeDir is set if the folder itself was made for the testbed.
	MadeDir bool `json:"made_dir"`

	Peerd      string     `json:"peerd,omitempty"`
	Image      string     `json:"image,omitempty"`
	SharePeerd bool       `json:"share_peerd,omitempty"`
	Subnet     string     `json:"subnet,omitempty"`
	Prometheus monitoring `json:"prometheus,omitzero"`
}

// member is a peer's place in the network.
type member struct {
	ID       string `json:"id"`
	Host     string `json:"host"`
	Port     int    `json:"port"`
	HTTPPort int    `json:"http_port"`
}

func (m member) listen() string { return fmt.Sprintf("/ip4/%s/tcp/%d", m.Host, m.Port) }
func (m member) addr() string   { return m.listen() + "/p2p/" + m.ID }
func (m member) http() string   { return fmt.Sprintf("%s:%d", m.Host, m.HTTPPort) }

// prometheus stands for Prometheus where a driver takes or gives a peer's number.
const prometheus = -1

// service returns the name of a peer's container or log.
func service(peer int) string {
	if peer == prometheus {
		return "prometheus"
	}
	return "peer" + strconv.Itoa(peer)
}

// driver runs the peers, and Prometheus beside them.
type driver interface {
	// prepare checks that the machine can do it, and fills in the plan's
	// addresses and programs. It makes nothing.
	prepare(ctx context.Context, o Options) error
	// create makes what start needs beyond the data folders.
	create(ctx context.Context) error
	// provide is called before peers that do not run are started.
	provide(ctx context.Context, peers []int) error
	start(ctx context.Context, peer int) error
	// stop leaves alone those that do not run.
	stop(ctx context.Context, peers []int) error
	// running returns the process IDs of the peers that run.
	running(ctx context.Context) (map[int]int, error)
	// log returns the end of a peer's log, or nothing.
	log(ctx context.Context, peer int) string
	// kill ends everything at once, with no regard for the peers' data.
	kill(ctx context.Context) error
	// remove kills, and removes what is outside the folder.
	remove(ctx context.Context) error
}

func invalid(format string, args ...any) error {
	return &control.Error{Code: control.Invalid, Message: fmt.Sprintf(format, args...)}
}

// Open returns the testbed in dir.
func Open(dir string) (*Testbed, error) {
	raw, err := os.ReadFile(filepath.Join(dir, planFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, &control.Error{Code: control.NoDaemon, Message: fmt.Sprintf(
			"there is no testbed in %s; make one with `peerctl testbed up`, or point --dir at it", dir)}
	}
	if err != nil {
		return nil, err
	}
	var p plan
	if err := json.Unmarshal(raw, &p); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w", filepath.Join(dir, planFile), err)
	}
	graphFits := p.Graph == nil || len(p.Graph) == len(p.Peers)
	wellFormed := p.Settings != nil && testbedName.MatchString(p.Name) && graphFits
	if p.Version != planVersion || !wellFormed {
		return nil, fmt.Errorf("%s was not written by this version of peerctl", filepath.Join(dir, planFile))
	}
	return assemble(dir, p)
}

func assemble(dir string, p plan) (*Testbed, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	t := &Testbed{dir: resolve(dir), plan: p, clients: make([]*control.Client, len(p.Peers))}
	switch p.Driver {
	case "compose":
		t.driver = containers{t}
	case "process":
		t.driver = processes{t}
	default:
		return nil, invalid("the driver must be compose or process, not %q", p.Driver)
	}
	for i := range t.clients {
		t.clients[i], err = control.NewClient(t.Data(i))
		if err != nil {
			return nil, err
		}
	}
	return t, nil
}

// resolve gives a folder one name, even before it exists, since processes are
// recognised by it.
func resolve(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolve(parent), filepath.Base(path))
	}
	return path
}

func (t *Testbed) path(name ...string) string {
	return filepath.Join(append([]string{t.dir}, name...)...)
}

func (t *Testbed) save() error {
	raw, err := json.Marshal(t.plan)
	if err != nil {
		return err
	}
	return disk.WriteFile(t.path(planFile), raw)
}

// Size returns the number of peers.
func (t *Testbed) Size() int { return len(t.plan.Peers) }

// Data returns a peer's data folder.
func (t *Testbed) Data(peer int) string { return t.path(peersDir, strconv.Itoa(peer)) }

// Client returns a peer's control client.
func (t *Testbed) Client(peer int) *control.Client { return t.clients[peer] }

// Summary describes a testbed as a whole.
type Summary struct {
	Dir      string `json:"dir"`
	Driver   string `json:"driver"`
	Topology string `json:"topology"`
	Peers    int    `json:"peers"`
	// Prometheus is a URL, or empty if the testbed runs without.
	Prometheus string `json:"prometheus"`
}

// Summary describes the testbed.
func (t *Testbed) Summary() Summary {
	s := Summary{Dir: t.dir, Driver: t.plan.Driver, Topology: t.plan.Topology, Peers: t.Size()}
	if t.plan.Prometheus.wanted() {
		s.Prometheus = "http://" + t.plan.Prometheus.Addr
	}
	return s
}

// threads is the peers' GOMAXPROCS. With more, much of a crowded machine's time
// goes to threads that look for work.
func (t *Testbed) threads() int { return min(max(1, 4*runtime.NumCPU()/t.Size()), runtime.NumCPU()) }

// Setting returns what all peers were told for a key, or "" if it is left to them.
func (t *Testbed) Setting(key string) string {
	if values := t.plan.Settings[key]; len(values) > 0 {
		return values[len(values)-1]
	}
	return ""
}

// Lock keeps other commands from changing the testbed until unlock is called.
func (t *Testbed) Lock() (unlock func(), err error) {
	lock := flock.New(t.path(lockFile))
	// A command that was killed while starting a child leaves the lock with that child until its exec.
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if locked, err := lock.TryLockContext(ctx, 20*time.Millisecond); err != nil && ctx.Err() == nil {
		return nil, err
	} else if !locked {
		return nil, fmt.Errorf("another peerctl is at work on the testbed in %s; wait for it, or interrupt it", t.dir)
	}
	return func() { _ = lock.Unlock() }, nil // the lock ends with the process anyway
}

// Down ends the peers and removes all that was made for them. Other files in
// the folder stay. If it fails it can be called again.
func (t *Testbed) Down(ctx context.Context) error {
	if err := t.driver.remove(ctx); err != nil {
		return err
	}
	for _, name := range []string{peersDir, logsDir, prometheusDir, sharedPeerd, composeFile, envFile, lockFile, planFile} {
		if err := disk.RemoveAll(t.path(name)); err != nil {
			return err
		}
	}
	if t.plan.MadeDir {
		_ = os.Remove(t.dir) // it stays if someone has put files there
	}
	return nil
}

// choose checks peers' numbers; none means all.
func (t *Testbed) choose(peers []int) ([]int, error) {
	for _, i := range peers {
		if i < 0 || i >= t.Size() {
			return nil, invalid("there is no peer %d; this testbed has peers 0 to %d", i, t.Size()-1)
		}
	}
	if len(peers) > 0 {
		return slices.Compact(slices.Sorted(slices.Values(peers))), nil
	}
	all := make([]int, t.Size())
	for i := range all {
		all[i] = i
	}
	return all, nil
}
