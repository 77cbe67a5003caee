//go:build linux

package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
)

// streamCommand makes this program one end of a bare stream.
const streamCommand = "stream-end"

// bareStream sends as many bytes as the input has, from memory to nowhere, over
// stock libp2p with TCP and TLS.
func (b *bench) bareStream(input string, keyed bool, from, to place, times float64) runner {
	name := "bare stream, no key"
	if keyed {
		name = "bare stream"
	}
	return runner{name, func() (time.Duration, error) {
		size, err := sizeOf(input)
		if err != nil {
			return 0, err
		}
		self, err := os.Executable()
		if err != nil {
			return 0, err
		}
		args := []string{self, streamCommand, fmt.Sprint(size), fmt.Sprint(keyed)}
		_, addr, err := b.startReady(slices.Concat(from.wrapper, args, []string{from.listen})...)
		if err != nil {
			return 0, err
		}
		receiver, _, err := b.startReady(slices.Concat(to.wrapper, args, []string{to.listen, addr})...)
		if err != nil {
			return 0, err
		}
		return timed(func() error { return receiver.do("") })
	}, times}
}

// runStream takes a size, whether to use a key, where to listen and, for the receiver, the sender.
func runStream(args []string) error {
	size, _ := strconv.ParseInt(args[0], 10, 64) // bareStream wrote it
	options := []libp2p.Option{libp2p.ListenAddrStrings(args[2]), libp2p.Transport(tcp.NewTCPTransport), libp2p.Security(libp2ptls.ID, libp2ptls.New)}
	if args[1] == "true" {
		options = append(options, libp2p.PrivateNetwork(make([]byte, 32)))
	}
	h, err := libp2p.New(options...)
	if err != nil {
		return err
	}
	defer h.Close()
	ctx, orders, buf := context.Background(), bufio.NewScanner(os.Stdin), make([]byte, 1<<20)
	if len(args) == 3 {
		h.SetStreamHandler("/bare", func(s network.Stream) {
			defer s.Close()
			for left := size; left > 0; left -= int64(len(buf)) {
				if _, err := s.Write(buf[:min(left, int64(len(buf)))]); err != nil {
					return
				}
			}
		})
		fmt.Printf("ready %s/p2p/%s\n", h.Addrs()[0], h.ID())
		orders.Scan()
		return nil
	}
	sender, err := peer.AddrInfoFromString(args[3])
	if err == nil {
		err = h.Connect(ctx, *sender)
	}
	if err != nil {
		return err
	}
	fmt.Println("ready")
	orders.Scan()
	s, err := h.NewStream(ctx, sender.ID, "/bare")
	if err != nil {
		return err
	}
	if n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, s, buf); err != nil {
		return err
	} else if n != size {
		return fmt.Errorf("the stream carried %d of %d bytes", n, size)
	}
	fmt.Println("done")
	return nil
}
