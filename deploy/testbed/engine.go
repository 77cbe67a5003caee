package testbed

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
)

const withoutDocker = "or use --driver process, which needs no Docker"

// checkEngine accepts an engine that shares this machine's kernel and files,
// since the peers' sockets and addresses are reached directly.
func checkEngine(ctx context.Context) error {
	if _, err := exec.LookPath("docker"); err != nil {
		return errors.New("there is no docker command; install Docker, " + withoutDocker)
	}
	host, _ := docker(ctx, "context", "inspect", "--format", "{{.Endpoints.docker.Host}}") // an old client has no contexts
	if host != "" && !strings.HasPrefix(host, "unix://") {
		return fmt.Errorf("the Docker engine at %s is not this machine's; unset DOCKER_HOST, %s", host, withoutDocker)
	}
	if _, err := docker(ctx, "version", "--format", "{{.Server.Version}}"); err != nil {
		return fmt.Errorf("the Docker engine does not answer (%w); start it, %s", err, withoutDocker)
	}
	info, err := docker(ctx, "info", "--format", "{{.OperatingSystem}} {{.SecurityOptions}}")
	if strings.Contains(info, "Docker Desktop") || strings.Contains(info, "rootless") {
		return errors.New("the containers of Docker Desktop and of a rootless engine cannot be reached from here; use Docker Engine, " + withoutDocker)
	}
	return err
}

// composeTool returns whichever Compose is installed.
func composeTool(ctx context.Context) ([]string, error) {
	if _, err := docker(ctx, "compose", "version"); err == nil {
		return []string{"docker", "compose"}, nil
	}
	if _, err := exec.LookPath("docker-compose"); err == nil {
		return []string{"docker-compose"}, nil
	}
	return nil, errors.New("there is neither `docker compose` nor `docker-compose`; install one, " + withoutDocker)
}

// sharesPages reports whether containers share an image's files in memory. If
// not, each reads and caches a daemon of its own, unless that is mounted into it.
func sharesPages(ctx context.Context) bool {
	driver, _ := docker(ctx, "info", "--format", "{{.Driver}}") // mounting does no harm
	return strings.HasPrefix(driver, "overlay")
}

func hasImage(ctx context.Context, name string) bool {
	_, err := docker(ctx, "image", "inspect", "--format", "{{.Id}}", name)
	return err == nil
}

// containerUser is this user, who must open the peers' sockets, or in place of
// root the image's own.
func containerUser() (uid, gid int) {
	if os.Getuid() == 0 {
		return 65532, 65532
	}
	return os.Getuid(), os.Getgid()
}

// subnetBits leaves room for MaxPeers.
const subnetBits = 22

// chooseSubnet checks the subnet given, or draws one that is not in use. Fixed
// addresses let a peer come back where its neighbours expect it, with no DNS.
func chooseSubnet(given string, peers int, used []netip.Prefix) (netip.Prefix, error) {
	if given != "" {
		subnet, err := netip.ParsePrefix(given)
		isPrivateIPv4 := subnet.Addr().Is4() && subnet.Addr().IsPrivate()
		if err != nil || !isPrivateIPv4 {
			return subnet, invalid("%q is not a private IPv4 subnet such as 10.200.0.0/22", given)
		}
		if 1<<(32-subnet.Bits()) < firstPeerAddr+peers+1 {
			return subnet, invalid("the subnet %s is too small for %d peers", subnet, peers)
		}
		if i := slices.IndexFunc(used, subnet.Overlaps); i >= 0 {
			return subnet, invalid("the subnet %s overlaps %s, which is in use", subnet, used[i])
		}
		return subnet.Masked(), nil
	}
	for range 1000 {
		subnet := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(128 + rand.IntN(128)), byte(rand.IntN(256)), 0}), subnetBits).Masked()
		if !slices.ContainsFunc(used, subnet.Overlaps) {
			return subnet, nil
		}
	}
	return netip.Prefix{}, errors.New("found no free subnet in 10.128.0.0/9; name one with --subnet")
}

// usedSubnets lists those of the machine's interfaces and routes, which the
// engine's bridges are among.
func usedSubnets() (used []netip.Prefix) {
	addrs, _ := net.InterfaceAddrs() // the engine refuses an overlap in any case
	for _, addr := range addrs {
		if subnet, err := netip.ParsePrefix(addr.String()); err == nil {
			used = append(used, subnet)
		}
	}
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return used
	}
	routes, _ := proc.NetRoute()
	for _, r := range routes {
		var addr, mask [4]byte
		binary.NativeEndian.PutUint32(addr[:], r.Destination)
		binary.NativeEndian.PutUint32(mask[:], r.Mask)
		if bits, _ := net.IPMask(mask[:]).Size(); bits >= 8 { // wider ones are default routes
			used = append(used, netip.PrefixFrom(netip.AddrFrom4(addr), bits))
		}
	}
	return used
}
