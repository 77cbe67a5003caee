package testkit

import (
	"fmt"
	"net"
	"os"
	"sync/atomic"
	"testing"
)

var portsGiven atomic.Int32

// ReservedAddr returns a loopback multiaddr that a test can listen on more than
// once. Its port lies below those that the system hands out, so no other socket
// takes it in between.
func ReservedAddr(t testing.TB) string {
	t.Helper()
	for range 100 {
		port := 10000 + (os.Getpid()*100+int(portsGiven.Add(1)))%20000
		if l, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port)); err == nil {
			Check(t, l.Close())
			return fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", port)
		}
	}
	t.Fatal("found no free port")
	return ""
}
