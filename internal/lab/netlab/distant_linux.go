package netlab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// The packets are large so that carrying them takes little of the CPU that is being measured.
	distantMTU = 9000
	// inFlight is more packets than TCP's largest window.
	inFlight = 4096
)

// Distant adds two hosts on a link of their own, with a round trip of rtt, no
// loss and no limit on its rate. This process carries the packets, since not
// every kernel has netem.
func (l *Lab) Distant(rtt time.Duration) (hosts [2]Host) {
	var ends [2]*os.File
	for i := range hosts {
		l.hosts++
		device := fmt.Sprint(l.prefix, l.hosts)
		hosts[i] = Host{Space: l.space(fmt.Sprint(l.hosts)), IP: fmt.Sprintf("10.79.0.%d", l.hosts)}
		if l.err == nil {
			ends[i], l.err = openDevice(device, unix.IFF_TUN)
		}
		if l.err != nil {
			return hosts
		}
		l.ends = append(l.ends, ends[i])
		l.do("ip", "link", "set", device, "mtu", fmt.Sprint(distantMTU), "txqueuelen", fmt.Sprint(inFlight), "netns", hosts[i].Space)
		l.address(hosts[i].Space, device, hosts[i].IP)
	}
	l.carry(ends[0], ends[1], rtt/2)
	l.carry(ends[1], ends[0], rtt/2)
	return hosts
}

// BehindDistantNAT is like [Lab.BehindNAT], with a round trip of rtt between the router and the switch.
func (l *Lab) BehindDistantNAT(rtt time.Duration) Host {
	router := l.nextHost()
	var ends [2]*os.File
	for i, end := range [2]struct{ space, name string }{{router.Space, "eth0"}, {l.space("switch"), router.port}} {
		if l.err == nil {
			l.err = Host{Space: end.space}.inside(func() (err error) {
				ends[i], err = openDevice(end.name, unix.IFF_TAP)
				return err
			})
		}
		if l.err != nil {
			return router
		}
		l.ends = append(l.ends, ends[i])
	}
	l.ip(l.space("switch"), "link set %s up master side0", router.port)
	l.address(router.Space, "eth0", router.IP)
	l.carry(ends[0], ends[1], rtt/2)
	l.carry(ends[1], ends[0], rtt/2)
	return l.behind(router, "masquerade")
}

// openDevice makes a TUN or a TAP device.
func openDevice(name string, kind uint16) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	request.SetUint16(kind | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		return nil, errors.Join(fmt.Errorf("make the device %s: %w", name, err), unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), name), nil
}

// carry delays packets until from is closed.
func (l *Lab) carry(from, to *os.File, delay time.Duration) {
	type packet struct {
		due  time.Time
		data []byte
	}
	line := make(chan packet, inFlight)
	l.carrying.Go(func() {
		defer close(line)
		for buf := make([]byte, distantMTU); ; {
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			line <- packet{time.Now().Add(delay), bytes.Clone(buf[:n])}
		}
	})
	l.carrying.Go(func() {
		for p := range line {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.data) // a packet may be lost
		}
	})
}
