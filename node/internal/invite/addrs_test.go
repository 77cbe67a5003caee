package invite

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"peerd/internal/lab/testkit"
)

func tcpAddrs(t *testing.T, ips string) (addrs []ma.Multiaddr) {
	for ip := range strings.FieldsSeq(ips) {
		addr, err := manet.FromNetAddr(&net.TCPAddr{IP: net.ParseIP(ip), Port: 4700})
		testkit.Check(t, err)
		addrs = append(addrs, addr)
	}
	return addrs
}

func TestAnInviteKeepsTheAddressesThatMatter(t *testing.T) {
	var bridges []string
	for i := range 20 {
		bridges = append(bridges, fmt.Sprintf("br-%x=172.%d.0.1", i, 10+i))
	}
	for _, c := range []struct{ name, interfaces, announced, want string }{
		{"loopback alone", "lo=127.0.0.1", "", "127.0.0.1"},
		{"a bridge alone", "lo=127.0.0.1 docker0=172.17.0.1", "", "172.17.0.1 127.0.0.1"},
		{"many bridges", strings.Join(bridges, " ") + " lo=127.0.0.1 eth0=192.168.1.5 wg0=192.168.9.1", "203.0.113.7", "203.0.113.7 192.168.1.5 192.168.9.1 172.10.0.1"},
		{"unknown names", "a=10.0.0.1 b=10.0.1.1 c=10.0.2.1 *br-lan=192.168.1.5", "", "192.168.1.5 10.0.0.1 10.0.1.1"},
		{"many on one interface", "*eth0=2001:db8::1,2001:db8::2,2001:db8::3,192.168.1.5 wg0=fd00::1", "", "192.168.1.5 fd00::1 2001:db8::1"},
		{"many announced", "eth0=10.0.0.1", "203.0.113.9 203.0.113.8 203.0.113.7", "203.0.113.9 203.0.113.8 203.0.113.7 10.0.0.1"},
	} {
		announced := tcpAddrs(t, c.announced)
		addrs := slices.Clone(announced)
		var interfaces []Interface
		for field := range strings.FieldsSeq(c.interfaces) { // a star marks the default route
			name, ips, _ := strings.Cut(field, "=")
			i := Interface{Name: strings.TrimPrefix(name, "*"), Default: name[0] == '*'}
			for _, addr := range tcpAddrs(t, strings.ReplaceAll(ips, ",", " ")) {
				i.IPs, addrs = append(i.IPs, ipOf(addr)), append(addrs, addr)
			}
			interfaces = append(interfaces, i)
		}
		if got := OwnAddrs(announced, addrs, interfaces, 3); !slices.EqualFunc(got, tcpAddrs(t, c.want), ma.Multiaddr.Equal) {
			t.Errorf("%s: got %v, want %s", c.name, got, c.want)
		}
	}
}

func TestANeighbourIsNamedWhereItIsConnected(t *testing.T) {
	addrs := tcpAddrs(t, "127.0.0.1 172.17.0.1 172.18.0.1 192.168.1.6 193.0.0.1")
	got := NeighbourAddrs(addrs, []ma.Multiaddr{ma.StringCast("/ip4/192.168.1.6/tcp/51234")}, 2)
	if !slices.EqualFunc(got, tcpAddrs(t, "192.168.1.6 193.0.0.1"), ma.Multiaddr.Equal) {
		t.Errorf("got %v", got)
	}
}
