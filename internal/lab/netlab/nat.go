package netlab

import "fmt"

// BehindNAT adds a host with a router of its own, which lets no connection in.
// Like most home routers it keeps a connection's port, so holes can be punched.
func (l *Lab) BehindNAT() Host { return l.behind(l.Host(), "masquerade") }

// BehindSymmetricNAT is like [Lab.BehindNAT], but every connection gets a random port, which defeats hole punching.
func (l *Lab) BehindSymmetricNAT() Host { return l.behind(l.Host(), "masquerade fully-random") }

func (l *Lab) behind(router Host, translation string) Host {
	subnet := fmt.Sprintf("10.78.%d.", l.hosts)
	h := Host{Space: l.space(fmt.Sprint(l.hosts, "-inside")), IP: subnet + "2", port: router.port, router: &router, gateway: subnet + "1"}
	l.ip(router.Space, "link add inside type veth peer name eth0 netns %s", h.Space)
	l.address(router.Space, "inside", h.gateway)
	l.address(h.Space, "eth0", h.IP)
	l.ip(h.Space, "route add default via %s", h.gateway)
	// As on the internet, a dial to the private address of another home gets no answer.
	l.ip(router.Space, "route add blackhole default")
	l.do(append(router.Wrapper(), "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")...)
	l.nft(router, `add table ip nat
		add chain ip nat out { type nat hook postrouting priority 100; }
		add chain ip nat forwarded { type nat hook prerouting priority -100; }
		add chain ip nat in { type filter hook input priority 0; }
		add rule ip nat in iifname eth0 drop
		add rule ip nat out oifname eth0 `+translation)
	return h
}

// BehindFirewall adds a host that keeps its address but lets no connection in, as is usual with IPv6.
func (l *Lab) BehindFirewall() Host {
	h := l.Host()
	l.nft(h, `add table ip firewall
		add chain ip firewall in { type filter hook input priority 0; }
		add rule ip firewall in iifname eth0 ct state new drop`)
	return h
}

// Outside returns the address at which other hosts see this one.
func (h Host) Outside() string {
	if h.router != nil {
		return h.router.IP
	}
	return h.IP
}

// Renumber gives the router of a host behind a NAT another outside address, as a provider does.
// What is sent to the old one is lost without a word.
func (l *Lab) Renumber(h Host) {
	l.hosts++ // the address is one that no host will get
	l.ip(h.router.Space, "address del %s/24 dev eth0", h.router.IP)
	h.router.IP = fmt.Sprint(l.subnet, l.first+l.hosts)
	l.address(h.router.Space, "eth0", h.router.IP)
}

func (l *Lab) nft(on Host, rules string) { l.do(append(on.Wrapper(), "nft", rules)...) }
