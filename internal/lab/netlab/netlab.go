// Package netlab builds small networks of Linux namespaces for tests and
// benchmarks. None of them has a route to the machine's own network. It needs
// root, ip and, for NAT, nft.
package netlab

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"sync"
)

// Lab is hosts on one switch. The first error sticks, and [Lab.Err] returns it.
type Lab struct {
	prefix string
	subnet string // the first three numbers of the switch's addresses
	first  int    // comes before the first host's last number
	spaces []string
	hosts  int
	err    error

	ends     []io.Closer // of distant links and routers
	carrying sync.WaitGroup
}

// Host is a namespace with one address.
type Host struct {
	Space, IP string
	port      string // on the switch
	router    *Host  // nil unless it is behind a NAT
	gateway   string // the router's address on this side
}

// Wrapper is the command that runs another on the host.
func (h Host) Wrapper() []string { return []string{"ip", "netns", "exec", h.Space} }

// Listen is the multiaddr that a peer on the host should listen on.
func (h Host) Listen() string { return "/ip4/" + h.IP + "/tcp/4700" }

// New makes the switch. The lab must be closed.
func New() *Lab {
	l := &Lab{prefix: "peerd-" + rand.Text()[:6] + "-", subnet: "10.77.0."}
	for _, bridge := range []string{"side0", "side1"} {
		l.ip(l.space("switch"), "link add %s up type bridge", bridge)
	}
	return l
}

// UsePublicAddresses gives later hosts addresses that libp2p takes for public ones, which it treats
// differently. The range is reserved, and no real host has it.
func (l *Lab) UsePublicAddresses() { l.subnet, l.first = "192.0.0.", 200 }

// Err returns the first error.
func (l *Lab) Err() error { return l.err }

// Close removes the namespaces.
func (l *Lab) Close() (err error) {
	for _, end := range l.ends {
		err = errors.Join(err, end.Close())
	}
	l.carrying.Wait()
	for _, space := range l.spaces {
		err = errors.Join(err, run("ip", "netns", "delete", space))
	}
	return err
}

// Host adds a host that every other can dial.
func (l *Lab) Host() Host {
	h := l.nextHost()
	l.ip(l.space("switch"), "link add %s up master side0 type veth peer name eth0 netns %s", h.port, h.Space)
	l.address(h.Space, "eth0", h.IP)
	return h
}

func (l *Lab) nextHost() Host {
	l.hosts++
	return Host{Space: l.space(fmt.Sprint(l.hosts)), IP: fmt.Sprint(l.subnet, l.first+l.hosts), port: fmt.Sprint("port", l.hosts)}
}

// Move puts hosts on side 0 or 1 of a partition. All start on side 0.
func (l *Lab) Move(side int, hosts ...Host) {
	for _, h := range hosts {
		l.ip(l.space("switch"), "link set %s master side%d", h.port, side)
	}
}

// space returns a namespace, which it makes at first use.
func (l *Lab) space(name string) string {
	name = l.prefix + name
	if !slices.Contains(l.spaces, name) {
		l.do("ip", "netns", "add", name)
		if l.err == nil {
			l.spaces = append(l.spaces, name)
		}
		l.ip(name, "link set lo up")
	}
	return name
}

func (l *Lab) address(space, device, ip string) {
	l.ip(space, "address add %s/24 dev %s", ip, device)
	l.ip(space, "link set %s up", device)
}

func (l *Lab) ip(space, format string, args ...any) {
	l.do(append([]string{"ip", "-n", space}, strings.Fields(fmt.Sprintf(format, args...))...)...)
}

func (l *Lab) do(args ...string) {
	if l.err == nil {
		l.err = run(args...)
	}
}

func run(args ...string) error {
	if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", strings.Join(args, " "), err, out)
	}
	return nil
}
