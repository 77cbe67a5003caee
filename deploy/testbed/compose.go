package testbed

import (
	"bytes"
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
		d.plan.Image = d.ownImage()
		d.plan.Peerd, err = findProgram("peerd", o.Peerd)
		return err
	}
	if d.plan.Image = o.Image; o.Peerd != "" {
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
		err = errors.Join(
			os.WriteFile(d.path(composeFile), project, 0o600),
			// The engine is slow to answer while it starts hundreds of containers.
			os.WriteFile(d.path(envFile), []byte("COMPOSE_PROJECT_NAME="+d.plan.Name+"\nCOMPOSE_HTTP_TIMEOUT=600\n"), 0o600))
	}
	if err != nil {
		return err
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
	if made, err := d.list(ctx, "ps", "--all"); err != nil || len(made) == len(d.services()) || len(peers) == 0 {
		return err
	}
	args, err := composeTool(ctx)
	if err != nil {
		return err
	}
	up := command(ctx, append(args, "--file", composeFile, "--project-name", d.plan.Name, "up", "--no-start", "--no-recreate")...)
	up.Dir = d.dir
	_, err = output(up)
	return err
}

func (d containers) start(ctx context.Context, peer int) (int, error) {
	if _, err := docker(ctx, "start", d.container(peer)); err != nil {
		return 0, err
	}
	pid, err := docker(ctx, "container", "inspect", "--format", "{{.State.Pid}}", d.container(peer))
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(pid)
}

func (d containers) stop(ctx context.Context, peers []int) error {
	pids, err := d.running(ctx)
	var names []string
	for _, peer := range peers {
		if pids[peer] != 0 {
			names = append(names, d.container(peer))
		}
	}
	if err == nil && len(names) > 0 {
		_, err = docker(ctx, append([]string{"stop"}, names...)...)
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

// remove goes round until nothing is left, since the engine may still be at
// work on what an interrupted start asked of it.
func (d containers) remove(ctx context.Context) error {
	kinds := []struct{ list, remove []string }{
		{[]string{"ps", "--all"}, []string{"rm", "--force", "--volumes"}},
		{[]string{"network", "ls"}, []string{"network", "rm"}},
		{[]string{"image", "ls"}, []string{"image", "rm", "--force"}},
	}
	return poll(ctx, func() (left int, reason string, _ error) {
		for _, kind := range kinds {
			ids, err := d.list(ctx, kind.list...)
			if err != nil {
				return 0, "", fmt.Errorf("%w; nothing is lost, so try again when the engine answers", err)
			}
			if left += len(ids); len(ids) == 0 {
				continue
			}
			if _, err := docker(ctx, slices.Concat(kind.remove, ids)...); err != nil {
				reason = err.Error()
			}
		}
		return left, reason, nil
	})
}
