package testbed

import (
	"bytes"
	"cmp"
	"context"
	_ "embed" // for the template
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/template"
	"time"
)

//go:embed compose.yml.tmpl
var composeTemplate string

// imageName is loose, but lets nothing through that YAML or Compose would read.
var imageName = regexp.MustCompile(`^[a-zA-Z0-9][\w./:@-]*$`)

// A subnet's first addresses are its own, the host's and Prometheus's.
const firstPeerAddr = 3

// containers runs peers through Compose. What it makes carries the testbed's
// name as a label, and is found again by that alone.
type containers struct{ *Testbed }

func (d containers) label() string { return "peerd.testbed=" + d.plan.Name }

// ownImage is the name of the image that is made from binaries, if one is.
func (d containers) ownImage() string { return d.plan.Name + ":testbed" }

func (d containers) prepare(ctx context.Context, o Options) error {
	if err := checkEngine(ctx); err != nil {
		return err
	}
	if _, err := composeTool(ctx); err != nil {
		return err
	}
	if err := checkMemory(d.Size(), containerMemory, availableMemory()); err != nil {
		return err
	}
	if limit, ok := readNumber("/proc/sys/net/ipv4/neigh/default/gc_thresh3"); ok {
		if err := checkARP(d.Size(), limit); err != nil {
			return err
		}
	}
	subnet, err := chooseSubnet(o.Subnet, d.Size(), usedSubnets())
	if err != nil {
		return err
	}
	d.place(subnet)
	if err := d.chooseImage(ctx, o); err != nil {
		return err
	}
	return d.choosePrometheus(ctx, o)
}

func (d containers) place(subnet netip.Prefix) {
	addr := subnet.Addr().Next().Next()
	d.plan.Subnet, d.plan.Prometheus.Addr = subnet.String(), addr.String()+":9090"
	for i := range d.plan.Peers {
		addr = addr.Next()
		d.plan.Peers[i] = member{Host: addr.String(), Port: 4700, HTTPPort: 4780}
	}
}

// checkImage keeps Compose from pulling: a testbed fetches nothing.
func checkImage(ctx context.Context, name string) error {
	if !imageName.MatchString(name) || !hasImage(ctx, name) {
		return invalid("the engine has no image %q; build or pull it first", name)
	}
	return nil
}

func (d containers) chooseImage(ctx context.Context, o Options) (err error) {
	if o.Image == "" {
		d.plan.Image, d.plan.SharePeerd = d.ownImage(), !sharesPages(ctx)
		d.plan.Peerd, err = findProgram("peerd", o.Peerd)
		return err
	}
	d.plan.Image = o.Image
	if o.Peerd != "" {
		return invalid("an image brings its own daemon; name one or the other")
	}
	return checkImage(ctx, o.Image)
}

func (d containers) choosePrometheus(ctx context.Context, o Options) (err error) {
	switch p := &d.plan.Prometheus; {
	case o.Prometheus == "off":
	case namesFile(o.Prometheus):
		p.Image = d.ownImage()
		p.Binary, err = findProgram("prometheus", o.Prometheus)
	case o.Prometheus != "auto":
		p.Image, err = o.Prometheus, checkImage(ctx, o.Prometheus)
	case hasImage(ctx, prometheusImage):
		p.Image = prometheusImage
	default:
		o.Note("running without Prometheus: the engine has no image " + prometheusImage + "; pull it, or name a binary with --prometheus PATH")
	}
	return err
}

func (d containers) create(ctx context.Context) error {
	project, err := d.project()
	if err == nil {
		err = errors.Join(os.WriteFile(d.path(composeFile), project, 0o600), os.WriteFile(d.path(envFile), d.environment(), 0o600))
	}
	if err != nil {
		return err
	}
	if d.plan.SharePeerd {
		binary, err := os.ReadFile(d.plan.Peerd)
		if err := errors.Join(err, os.WriteFile(d.path(sharedPeerd), binary, 0o755), os.Chmod(d.path(sharedPeerd), 0o755)); err != nil {
			return err
		}
	}
	programs := map[string]string{}
	if d.plan.Peerd != "" {
		programs["peerd"] = d.plan.Peerd
		if peerctl, err := findProgram("peerctl", ""); err == nil {
			programs["peerctl"] = peerctl
		}
	}
	if d.plan.Prometheus.Binary != "" {
		programs["prometheus"] = d.plan.Prometheus.Binary
	}
	if len(programs) == 0 {
		return nil
	}
	return importImage(ctx, d.ownImage(), d.label(), programs)
}

// environment is Compose's own. Version 1 takes two places of its parallel limit
// for each service, one after the other, and hangs if the services alone fill it.
// The engine is slow to answer so many requests.
func (d containers) environment() []byte {
	return fmt.Appendf(nil, "COMPOSE_PROJECT_NAME=%s\nCOMPOSE_PARALLEL_LIMIT=%d\nCOMPOSE_HTTP_TIMEOUT=600\n", d.plan.Name, d.Size()+16)
}

func (d containers) project() ([]byte, error) {
	uid, gid := containerUser()
	host, _, _ := strings.Cut(d.plan.Prometheus.Addr, ":")
	var out bytes.Buffer
	err := template.Must(template.New(composeFile).Parse(composeTemplate)).Execute(&out, struct {
		plan
		User, PrometheusHost string
		PrometheusArgs       []string
		Threads              int
	}{d.plan, fmt.Sprintf("%d:%d", uid, gid), host, d.plan.Prometheus.args("/prometheus"), d.threads()})
	return out.Bytes(), err
}

func (d containers) container(peer int) string { return d.plan.Name + "-" + service(peer) }

// provide has Compose make the containers that are missing, but not start them
// all at once.
func (d containers) provide(ctx context.Context, peers []int) error {
	made, err := d.list(ctx, "ps", "--all")
	noneNeeded := len(made) == len(d.services()) || len(peers) == 0
	if err != nil || noneNeeded {
		return err
	}
	args, err := composeTool(ctx)
	if err != nil {
		return err
	}
	up := command(ctx, append(args, "--file", composeFile, "--project-name", d.plan.Name, "up", "--no-start", "--no-recreate")...)
	up.Dir, up.Env = d.dir, append(os.Environ(), strings.Fields(string(d.environment()))...)
	_, err = output(up)
	return err
}

func (d containers) start(ctx context.Context, peer int) error {
	_, err := docker(ctx, "start", d.container(peer))
	return err
}

func (d containers) stop(ctx context.Context, peers []int) error {
	pids, err := d.running(ctx)
	var names []string
	for _, peer := range peers {
		if pids[peer] != 0 {
			names = append(names, d.container(peer))
		}
	}
	for _, name := range names { // one by one, as in kill
		if err == nil {
			_, err = docker(ctx, "stop", name)
		}
	}
	return err
}

// list returns the IDs that a listing command gives for this testbed.
func (d containers) list(ctx context.Context, listing ...string) ([]string, error) {
	out, err := docker(ctx, append(listing, "--quiet", "--filter", "label="+d.label())...)
	return strings.Fields(out), err
}

func (d containers) running(ctx context.Context) (map[int]int, error) {
	ids, err := d.list(ctx, "ps")
	pids := map[int]int{}
	if err != nil || len(ids) == 0 {
		return pids, err
	}
	out, err := docker(ctx, append([]string{"container", "inspect", "--format", "{{.Name}} {{.State.Pid}}"}, ids...)...)
	for line := range strings.Lines(out) {
		name, pid, _ := strings.Cut(strings.TrimSpace(line), " ")
		peer, notPeer := strconv.Atoi(strings.TrimPrefix(name, "/"+d.plan.Name+"-peer"))
		if notPeer != nil {
			peer = prometheus
		}
		if pid, _ := strconv.Atoi(pid); pid != 0 {
			pids[peer] = pid
		}
	}
	return pids, err
}

func (d containers) log(ctx context.Context, peer int) string {
	out, _ := command(ctx, "docker", "logs", "--tail", "5", d.container(peer)).CombinedOutput() // its error is as good a clue
	return lastLine(string(out))
}

// kill removes the containers one by one: when many leave a network at once, the
// engine can lose count of them, and then refuses to remove it. They are frozen
// first, or the rest would set about repairing after each.
func (d containers) kill(ctx context.Context) error {
	if running, _ := d.list(ctx, "ps"); len(running) > 0 { // sweep reports a silent engine
		_, _ = docker(ctx, append([]string{"kill", "--signal", "STOP"}, running...)...) // some may have ended
	}
	return d.sweep(ctx, []string{"ps", "--all"}, "rm", "--force", "--volumes")
}

func (d containers) remove(ctx context.Context) error {
	if err := d.kill(ctx); err != nil {
		return err
	}
	network := d.sweep(ctx, []string{"network", "ls"}, "network", "rm")
	// Meanwhile the engine may have made containers that an interrupted start asked for.
	err := errors.Join(network, d.kill(ctx), d.sweep(ctx, []string{"image", "ls"}, "image", "rm", "--force"))
	if err != nil && strings.Contains(err.Error(), "active endpoints") {
		err = fmt.Errorf("%w; disconnect your own containers from it or, if there are none, restart the engine, and try again", err)
	}
	return err
}

// sweep removes all that a listing shows, and tries a few times.
func (d containers) sweep(ctx context.Context, listing []string, remove ...string) error {
	const tries = 5
	var refusal error
	for try := 0; ; try++ {
		ids, err := d.list(ctx, listing...)
		switch {
		case err != nil, len(ids) == 0:
			return err
		case try == tries:
			return cmp.Or(refusal, fmt.Errorf("`docker %s` does not remove %s", strings.Join(remove, " "), ids[0]))
		}
		time.Sleep(time.Duration(try) * 300 * time.Millisecond)
		for _, id := range ids {
			if _, err := docker(ctx, append(slices.Clone(remove), id)...); err != nil {
				refusal = err
			}
		}
	}
}
