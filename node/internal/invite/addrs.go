package invite

import (
	"cmp"
	"net"
	"slices"
	"strings"

	"github.com/libp2p/go-netroute"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// virtualPrefixes begin the names of interfaces that lead only to containers and virtual
// machines on the same host. A VPN's is not among them, since it leads to other machines.
var virtualPrefixes = []string{
	"docker", "br-", "veth", "virbr", "cni", "podman", "lxc", "lxd", "incus", "flannel", "cali", "cilium", "kube", "weave",
	"vmnet", "vboxnet", "bridge", "dummy", "vmware", "virtualbox",
}

// anywhere is an address that only the default route leads to. On Linux, 0.0.0.0 cannot be looked up.
var anywhere = net.IPv4(203, 0, 113, 1)

// Interface is one of a machine's network interfaces.
type Interface struct {
	Name string
	IPs  []net.IP
	// Default is set if the machine's default route goes through it.
	Default bool
	// Down is set if it has no link, like a bridge without containers.
	Down bool
}

// Interfaces returns this machine's. What the system does not tell is left out,
// which costs only the order of an invite's addresses.
func Interfaces() (list []Interface) {
	var outward *net.Interface
	if routes, err := netroute.New(); err == nil {
		outward, _, _, _ = routes.Route(anywhere)
	}
	all, _ := net.Interfaces()
	for _, iface := range all {
		i := Interface{Name: iface.Name, Default: outward != nil && outward.Index == iface.Index, Down: iface.Flags&net.FlagRunning == 0}
		addrs, _ := iface.Addrs()
		for _, addr := range addrs {
			if subnet, ok := addr.(*net.IPNet); ok {
				i.IPs = append(i.IPs, subnet.IP)
			}
		}
		list = append(list, i)
	}
	return list
}

func (i Interface) leadsNowhere() bool {
	virtual := slices.ContainsFunc(virtualPrefixes, func(prefix string) bool { return strings.HasPrefix(strings.ToLower(i.Name), prefix) })
	return i.Down || virtual && !i.Default
}

// OwnAddrs chooses among this peer's addresses: all that it announces, and then up to
// limit of the others. Those of real interfaces come first. Virtual ones and loopback
// get the room that is left, since a network may lie within one machine.
func OwnAddrs(announced, addrs []ma.Multiaddr, interfaces []Interface, limit int) []ma.Multiaddr {
	others := slices.DeleteFunc(slices.Clone(addrs), func(addr ma.Multiaddr) bool { return slices.ContainsFunc(announced, addr.Equal) })
	// Interfaces take turns, or one with many IPv6 addresses would push out the rest.
	turns := map[string]int{}
	return slices.Concat(announced, best(others, limit, func(addr ma.Multiaddr) []int {
		var on Interface // none for an address that other peers have observed
		if i := slices.IndexFunc(interfaces, func(i Interface) bool { return slices.ContainsFunc(i.IPs, ipOf(addr).Equal) }); i >= 0 {
			on = interfaces[i]
		}
		turns[on.Name]++
		return []int{lastIf(manet.IsIPLoopback(addr)), lastIf(on.leadsNowhere()), lastIf(!isTCP(addr)), turns[on.Name], lastIf(!on.Default)}
	}))
}

// NeighbourAddrs chooses up to limit of another peer's addresses. Its interfaces are not
// known here, so the address at which it is connected comes first, and then public ones.
func NeighbourAddrs(addrs, connected []ma.Multiaddr, limit int) []ma.Multiaddr {
	return best(addrs, limit, func(addr ma.Multiaddr) []int {
		ip := ipOf(addr)
		proven := ip != nil && slices.ContainsFunc(connected, func(remote ma.Multiaddr) bool { return ip.Equal(ipOf(remote)) })
		return []int{lastIf(manet.IsIPLoopback(addr)), lastIf(!isTCP(addr)), lastIf(!proven), lastIf(!manet.IsPublicAddr(addr))}
	})
}

// best returns the addresses of the lowest ranks. It asks for the ranks in a fixed
// order: TCP first, and among those IPv4.
func best(addrs []ma.Multiaddr, limit int, rank func(ma.Multiaddr) []int) []ma.Multiaddr {
	addrs = slices.Clone(addrs)
	slices.SortFunc(addrs, func(a, b ma.Multiaddr) int { return cmp.Or(lastIf(!isTCP(a))-lastIf(!isTCP(b)), a.Compare(b)) })
	ranks := map[string][]int{}
	for _, addr := range addrs {
		ranks[addr.String()] = rank(addr)
	}
	slices.SortStableFunc(addrs, func(a, b ma.Multiaddr) int { return slices.Compare(ranks[a.String()], ranks[b.String()]) })
	return addrs[:min(len(addrs), limit)]
}

func lastIf(worse bool) int {
	if worse {
		return 1
	}
	return 0
}

func isTCP(addr ma.Multiaddr) bool {
	_, err := addr.ValueForProtocol(ma.P_TCP)
	return err == nil
}

// ipOf returns nil for an address that has a host name.
func ipOf(addr ma.Multiaddr) net.IP {
	ip, _ := manet.ToIP(addr)
	return ip
}
