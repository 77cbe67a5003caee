package p2p

import (
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// leastRTT returns the shortest round trip that the kernel has seen on a TCP connection, or 0.
func leastRTT(conn net.Conn) (rtt time.Duration) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return 0
	}
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a closed connection has no figure
			if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
				rtt = time.Duration(info.Min_rtt) * time.Microsecond
			}
		})
	}
	return rtt
}
