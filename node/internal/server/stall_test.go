package server

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"syscall"
	"testing"
	"time"

	"peerd/internal/lab/testkit"
)

// testTimeout is far above the pauses of a client that is meant to count as moving.
const testTimeout = time.Second

// dialServer sends the head of a request to a server with handler, whose result it then gives.
func dialServer(t *testing.T, head string, handler func(http.ResponseWriter, *http.Request) error) (net.Conn, func() error) {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testkit.Check(t, err)
	result := make(chan error, 1)
	s := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { result <- handler(w, r) })}
	go s.Serve(cutOffStalled(s, l, testTimeout)) //nolint:errcheck // it ends with Close
	t.Cleanup(func() { s.Close() })
	conn, err := net.Dial("tcp", l.Addr().String())
	testkit.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	testkit.Check(t, conn.SetDeadline(time.Now().Add(testkit.Patience)))
	_, err = fmt.Fprintf(conn, "%s\r\nHost: localhost\r\n\r\n", head)
	testkit.Check(t, err)
	return conn, func() error {
		select {
		case err := <-result:
			return err
		case <-time.After(testkit.Patience):
			return errors.New("the handler still waits")
		}
	}
}

// largeAnswer is more than the system's buffers take.
const largeAnswer = 32 << 20

func answerInOneWrite(w http.ResponseWriter, _ *http.Request) error {
	w.Header().Set("Content-Length", fmt.Sprint(largeAnswer))
	_, err := w.Write(make([]byte, largeAnswer))
	return err
}

func TestAClientThatStopsReadingIsCutOff(t *testing.T) {
	t.Parallel()
	_, result := dialServer(t, "GET / HTTP/1.1", answerInOneWrite)
	if err := result(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestASlowDownloadOutlivesTheTimeout(t *testing.T) {
	t.Parallel()
	conn, result := dialServer(t, "GET / HTTP/1.1", answerInOneWrite)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testkit.Check(t, err)
	defer resp.Body.Close()
	for range 60 {
		time.Sleep(testTimeout / 20)
		_, err := io.CopyN(io.Discard, resp.Body, 128<<10)
		testkit.Check(t, err)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	testkit.Check(t, errors.Join(err, result()))
}

func TestAClientThatStopsSendingIsCutOff(t *testing.T) {
	t.Parallel()
	const head = "POST / HTTP/1.1\r\nContent-Length: 10"
	_, result := dialServer(t, head, func(_ http.ResponseWriter, r *http.Request) error {
		_, err := io.ReadAll(r.Body)
		return err
	})
	ignored, _ := dialServer(t, head, func(http.ResponseWriter, *http.Request) error { return nil })
	if err := result(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	if _, err := io.ReadAll(ignored); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("a body that the handler ignored kept the connection open")
	}
}

func TestASlowUploadAndTheWorkAfterItOutliveTheTimeout(t *testing.T) {
	t.Parallel()
	conn, result := dialServer(t, "POST / HTTP/1.1\r\nContent-Length: 30", func(_ http.ResponseWriter, r *http.Request) error {
		_, err := io.ReadAll(r.Body)
		_, _ = r.Body.Read(make([]byte, 1)) // as a put does, to see the end
		time.Sleep(testTimeout * 3 / 2)
		return errors.Join(err, r.Context().Err())
	})
	for range 30 {
		time.Sleep(testTimeout / 20)
		_, err := conn.Write([]byte{0})
		testkit.Check(t, err)
	}
	testkit.Check(t, result())
}

func TestAnAbortedAnswerIsResetInHTTP10(t *testing.T) {
	t.Parallel()
	conn, _ := dialServer(t, "GET / HTTP/1.0", func(w http.ResponseWriter, _ *http.Request) error {
		_, _ = w.Write(make([]byte, 10<<10))
		panic(http.ErrAbortHandler)
	})
	if _, err := io.ReadAll(conn); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("got %v", err)
	}
}
