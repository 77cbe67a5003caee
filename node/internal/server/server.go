// Package server answers HTTP: the control API on the Unix socket, and metrics
// and health on TCP.
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// answerWait is how long the handlers on the control socket have to tell their clients
// that the daemon is stopping. A client that reads nothing must not hold up the stop.
const answerWait = time.Second

// Serve answers on l until the result is called. That cancels the requests
// under way, and waits for their handlers.
func Serve(l net.Listener, handler http.Handler, log *slog.Logger) (stop func()) {
	ctx, cancel := context.WithCancelCause(context.Background())
	var running sync.WaitGroup
	s := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				running.Add(1)
			case http.StateClosed, http.StateHijacked:
				running.Done()
			}
		},
	}
	tcp, isTCP := l.(*net.TCPListener)
	if isTCP {
		l = cutOffStalled(s, tcp, stallTimeout)
	}
	running.Go(func() {
		if err := s.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			log.Error("stopped answering", "address", l.Addr(), "error", err)
		}
	})
	return func() {
		cancel(errStopping)
		if !isTCP {
			answering, end := context.WithTimeout(context.Background(), answerWait)
			defer end()
			_ = s.Shutdown(answering) // Close cuts off what is left
		}
		_ = s.Close() // its only errors are the listener's, which Serve has logged
		running.Wait()
	}
}

// Fail answers with an error and its code, as the control API does.
func Fail(w http.ResponseWriter, err error) { fail(w, err) }

// Reply answers with JSON.
func Reply[T any](w http.ResponseWriter, status int, body T) { reply(w, status, body) }

// Public returns what anyone who reaches the TCP listener may see. notReady
// returns the reason, or nothing.
func Public(metrics prometheus.Gatherer, notReady func() string) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 16}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if reason := notReady(); reason != "" {
			http.Error(w, reason, http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ready")
	})
	return mux
}
