//go:build !linux

package p2p

import (
	"net"
	"time"
)

func leastRTT(net.Conn) time.Duration { return 0 }
