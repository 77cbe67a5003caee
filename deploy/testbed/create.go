package testbed

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/pelletier/go-toml/v2"

	"peerd/internal/lab/topology"
)

// MaxPeers is about what one Linux bridge has ports for.
const MaxPeers = 1000

var testbedName = regexp.MustCompile(`^peerd-[a-z2-7]{8}$`)

// reserved are the settings that make a peer a part of its testbed.
var reserved = []string{"data", "listen", "announce", "http", "join", "network-key", "bootstrap", "open", "neighbour", "neighbor", "neighbours", "neighbors"}

// Options describe a testbed.
type Options struct {
	// Dir must be empty or absent.
	Dir string
	// Driver is "compose" or "process".
	Driver string
	Peers  int
	// Graph lists each peer's neighbours; if it is nil, the peers pick their own.
	Graph [][]int
	// Topology is the graph's name in reports.
	Topology string
	// Settings are given to every peer, by the keys of its config file.
	Settings map[string][]string
	// Peerd is the daemon's binary. It defaults to the one beside this program, or on the PATH.
	Peerd string
	// Image has the daemon for the compose driver. By default one is made from Peerd.
	Image string
	// Subnet is for the compose driver. By default a free one is picked.
	Subnet string
	// Prometheus is "auto", "off", the path of a binary, or the name of an image.
	Prometheus string
	// Note is told what a person should know.
	Note func(message string)
}

// Create checks that the machine can run a testbed, and writes its files, with
// a fresh network key. [Testbed.Start] runs it. The caller must call unlock.
func Create(ctx context.Context, o Options) (t *Testbed, unlock func(), err error) {
	if err := o.check(); err != nil {
		return nil, nil, err
	}
	t, err = assemble(o.Dir, plan{
		Version: planVersion, Name: "peerd-" + strings.ToLower(rand.Text()[:8]), Driver: o.Driver,
		Topology: o.Topology, Graph: o.Graph, Peers: make([]member, o.Peers), Settings: map[string][]string{},
	})
	if err != nil {
		return nil, nil, err
	}
	maps.Copy(t.plan.Settings, o.Settings)
	t.plan.MadeDir, err = checkVacant(o.Dir)
	if err != nil {
		return nil, nil, err
	}
	if err := t.driver.prepare(ctx, o); err != nil {
		return nil, nil, err
	}
	t.slowRings(o.Note)
	identities, err := t.drawIdentities()
	if err != nil {
		return nil, nil, err
	}
	unlock, err = t.claim()
	if err != nil {
		return nil, nil, err
	}
	err = t.write(identities)
	if err == nil {
		err = t.driver.create(ctx)
	}
	if err != nil {
		defer unlock()
		return nil, nil, errors.Join(err, t.Down(context.WithoutCancel(ctx)))
	}
	return t, unlock, nil
}

func (o Options) check() error {
	switch {
	case runtime.GOOS != "linux":
		return errors.New("testbeds need Linux; deploy/compose.yml runs a few peers wherever Docker does")
	case o.Peers < 2 || o.Peers > MaxPeers:
		return invalid("a testbed has from 2 to %d peers, not %d; `peerctl sim` takes more", MaxPeers, o.Peers)
	case o.Graph != nil && len(o.Graph) != o.Peers:
		return invalid("the graph has %d peers, not %d", len(o.Graph), o.Peers)
	}
	for key := range o.Settings {
		if slices.Contains(reserved, key) {
			return invalid("the testbed sets %s itself", key)
		}
	}
	if parts := topology.Graph(o.Graph).Parts(); parts > 1 {
		return invalid("the graph falls into %d parts with no link between them; a testbed is one network", parts)
	}
	return nil
}

// A peer's rings take a step in usualRingStep. A core has time for one of those
// in coreRingStep, beside a workload.
const (
	usualRingStep = 2 * time.Second
	coreRingStep  = 80 * time.Millisecond
)

// slowRings suits the rings' pace to a crowded machine, where answers come late
// and their maintenance alone would take much of the CPU.
func (t *Testbed) slowRings(note func(string)) {
	step := (coreRingStep * time.Duration(t.Size()) / time.Duration(runtime.NumCPU())).Round(time.Second)
	if step > usualRingStep && t.Setting("ring-step") == "" {
		t.plan.Settings["ring-step"] = []string{step.String()}
		note(fmt.Sprintf("%d peers crowd %d cores, so they get ring-step=%s", t.Size(), runtime.NumCPU(), step))
	}
}

// checkVacant reports whether dir has yet to be made.
func checkVacant(dir string) (absent bool, err error) {
	entries, err := os.ReadDir(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return true, nil
	case err != nil:
		return false, invalid("cannot put a testbed there: %v", err)
	case slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == planFile }):
		return false, invalid("there is a testbed in %s already; remove it with `peerctl testbed down`, or choose another --dir", dir)
	case slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() != lockFile }):
		return false, invalid("%s is not empty; choose another --dir", dir)
	}
	return false, nil
}

// claim makes the folder this testbed's, unless another was quicker.
func (t *Testbed) claim() (unlock func(), err error) {
	if err := os.MkdirAll(t.dir, 0o700); err != nil {
		return nil, err
	}
	unlock, err = t.Lock()
	if err != nil {
		return nil, err
	}
	_, err = checkVacant(t.dir)
	if err == nil {
		err = t.save()
	}
	if err != nil {
		unlock()
	}
	return unlock, err
}

// drawIdentities picks the peers' keys in advance, so that they can name each other.
func (t *Testbed) drawIdentities() ([][]byte, error) {
	keys := make([][]byte, t.Size())
	for i := range keys {
		key, _, err := crypto.GenerateEd25519Key(rand.Reader)
		if err != nil {
			return nil, err
		}
		id, idErr := peer.IDFromPrivateKey(key)
		keys[i], err = crypto.MarshalPrivateKey(key)
		if err != nil || idErr != nil {
			return nil, errors.Join(err, idErr)
		}
		t.plan.Peers[i].ID = id.String()
	}
	return keys, nil
}

// The files of a data folder that the testbed writes, and a reset keeps.
const (
	identityFile = "identity.key"
	keyFile      = "swarm.key"
	configFile   = "config.toml"
)

// networkFile marks a peer as new. With its keys alone it would count as restored,
// and wait for the names of a network that it never had.
const networkFile = "network.json"

func (t *Testbed) write(identities [][]byte) error {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // it cannot fail
	for i, identity := range identities {
		err := t.writeFiles(t.Data(i), map[string][]byte{
			identityFile: identity, keyFile: fmt.Appendf(nil, "/key/swarm/psk/1.0.0/\n/base16/\n%x\n", key),
		})
		if err := errors.Join(err, t.configure(i)); err != nil {
			return err
		}
	}
	return t.writePrometheus()
}

// configure writes a peer's config file, so that `peerd --data DIR` is all it takes.
func (t *Testbed) configure(i int) error {
	self := t.plan.Peers[i]
	doc := map[string]any{"listen": []string{self.listen()}, "http": self.http()}
	for key, values := range t.plan.Settings {
		doc[key] = values
		if len(values) == 1 {
			doc[key] = values[0]
		}
	}
	if t.plan.Graph != nil {
		// The later peer names the earlier, so that none waits for one that is yet to start.
		if earlier := slices.DeleteFunc(slices.Clone(t.plan.Graph[i]), func(j int) bool { return j > i }); len(earlier) > 0 {
			doc["neighbour"] = t.addrs(earlier)
		}
		if doc["degree"] == nil {
			doc["degree"] = 0
		}
	} else if i > 0 { // a tree of introductions spares any one peer the crowd
		doc["bootstrap"] = t.addrs([]int{(i - 1) / 4})
	}
	raw, err := toml.Marshal(doc)
	if err != nil {
		return err
	}
	return t.writeFiles(t.Data(i), map[string][]byte{configFile: raw, networkFile: []byte("{}")})
}

func (t *Testbed) addrs(peers []int) (addrs []string) {
	for _, i := range peers {
		addrs = append(addrs, t.plan.Peers[i].addr())
	}
	return addrs
}

// writeFiles fills a folder for the user that the peers run as.
func (t *Testbed) writeFiles(dir string, files map[string][]byte) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	// The folder is a container's to write to, so a link in it is not followed out.
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	own := func(string) error { return nil }
	if uid, gid := containerUser(); t.plan.Driver == "compose" && uid != os.Getuid() {
		own = func(name string) error { return root.Lchown(name, uid, gid) }
	}
	for name, content := range files {
		if err := errors.Join(root.WriteFile(name, content, 0o600), own(name)); err != nil {
			return err
		}
	}
	return own(".")
}

// findProgram returns the absolute path of the binary given or, by default,
// of the one called name beside this program or on the PATH.
func findProgram(name, given string) (string, error) {
	candidates := []string{given}
	if given == "" {
		self, _ := os.Executable() // without it, the PATH remains
		candidates = []string{filepath.Join(filepath.Dir(self), name), name}
	}
	for _, candidate := range candidates {
		if path, err := lookPath(candidate); err == nil {
			return path, nil
		} else if given != "" {
			return "", invalid("cannot run %s: %v", given, errors.Unwrap(err))
		}
	}
	return "", fmt.Errorf("%s is neither beside peerctl nor on the PATH", name)
}
