//go:build linux

package e2e

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	libp2pnet "github.com/libp2p/go-libp2p/core/network"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"peerd/internal/cluster"
	"peerd/internal/testkit"
)

// BenchmarkGet alternates a 1 GiB get, from the start of peerctl to its end,
// with the same bytes on a bare libp2p stream of the same transport. It fails
// below half of the stream's rate, or at 128 MiB of anonymous memory.
//
//	go test ./internal/e2e -run '^$' -bench Get -benchtime 5x
func BenchmarkGet(b *testing.B) {
	const size = 1 << 30
	input, c := testkit.File(b, 1, size), newCluster(b)
	holder := add(b, c)
	cid := put(b, holder, input)
	var gets, streams []time.Duration
	var peak int64
	for b.Loop() {
		streams = append(streams, bareStream(b, size))

		p, out := add(b, c, "--join", invite(b, holder)), filepath.Join(b.TempDir(), "out")
		awaitNeighbours(b, p, 1)
		cmd, began := p.Ctl(b.Context(), "get", cid, "-o", out), time.Now()
		wait := begin(b, cmd)
		stop := watchMemory(holder.PID(), p.PID(), cmd.Process.Pid)
		wait().want(0)
		gets, peak = append(gets, time.Since(began)), max(peak, stop())
		testkit.Check(b, errors.Join(cluster.Same(input, out), p.Stop(), os.Remove(out), os.RemoveAll(p.Data)))
	}
	ratio := median(streams).Seconds() / median(gets).Seconds()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(gets).Seconds(), "s/get")
	b.ReportMetric(median(streams).Seconds(), "s/stream")
	b.ReportMetric(ratio, "of-stream-rate")
	b.ReportMetric(float64(peak>>20), "peak-anon-MiB")
	if ratio < 0.5 || peak >= 128<<20 {
		b.Errorf("%.2f of the stream's rate with %d MiB: gets %v, streams %v", ratio, peak>>20, gets, streams)
	}
}

func median(times []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(times))[len(times)/2]
}

// watchMemory samples processes until the result is called for the highest reading.
func watchMemory(pids ...int) (stop func() int64) {
	ctx, cancel := context.WithCancel(context.Background())
	result := make(chan int64)
	go func() {
		var peak int64
		for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
			for _, pid := range pids {
				bytes, _ := cluster.AnonymousMemory(pid) // it may have ended
				peak = max(peak, bytes)
			}
		}
		result <- peak
	}()
	return func() int64 {
		cancel()
		return <-result
	}
}

// bareStream sends size bytes from memory to nowhere, over TCP with TLS and a network key.
func bareStream(b *testing.B, size int64) time.Duration {
	var hosts [2]host.Host
	for i := range hosts {
		var err error
		hosts[i], err = libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.PrivateNetwork(testkit.Bytes(1, 32)),
			libp2p.Transport(tcp.NewTCPTransport), libp2p.Security(libp2ptls.ID, libp2ptls.New))
		testkit.Check(b, err)
		defer hosts[i].Close()
	}
	hosts[0].SetStreamHandler("/bare", func(s libp2pnet.Stream) {
		defer s.Close()
		chunk := testkit.Bytes(1, 1<<20)
		for range size >> 20 {
			if _, err := s.Write(chunk); err != nil {
				return
			}
		}
	})
	testkit.Check(b, hosts[1].Connect(b.Context(), *host.InfoFromHost(hosts[0])))
	began := time.Now()
	s, err := hosts[1].NewStream(b.Context(), hosts[0].ID(), "/bare")
	testkit.Check(b, err)
	if n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, s, make([]byte, 1<<20)); err != nil || n != size {
		b.Fatalf("the stream carried %d bytes: %v", n, err)
	}
	return time.Since(began)
}
