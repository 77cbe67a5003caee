package node

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"syscall"

	"peerd/node/config"
	"peerd/node/control"
	"peerd/node/internal/dashboard"
	"peerd/node/internal/gateway"
	"peerd/node/internal/server"
)

// listen opens the TCP port of a setting.
func listen(setting, hostPort string) (net.Listener, error) {
	l, err := net.Listen("tcp", hostPort)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("cannot listen on %s: the port is already in use; choose another with --%s", hostPort, setting)
	}
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", setting, err)
	}
	return l, nil
}

func (n *Node) servePublic() error {
	if n.cfg.HTTP == "" {
		return nil
	}
	l, err := listen("http", n.cfg.HTTP)
	if err != nil {
		return err
	}
	n.http, n.public = l.Addr().String(), server.Public(n.metrics.Registry, n.notReady)
	n.onClose(server.Serve(l, n.public, n.log))
	return nil
}

// addDashboard puts the dashboard beside the metrics, and returns the control
// API with the route that gives its link.
func (n *Node) addDashboard(api http.Handler) http.Handler {
	link := func(bool) (string, error) {
		return "", config.Invalid(errors.New("this peer has no dashboard, since it runs with --http off; start it with --http 127.0.0.1:4780"))
	}
	if n.public != nil {
		d := dashboard.New(dashboard.Config{
			Peer: n.peer, Activity: &n.activity, Metrics: n.metrics, Control: api,
			Configured: n.cfg.HTTP, Bound: n.http, Token: n.dir.Token(), SaveToken: n.dir.SaveToken,
		})
		n.public.Handle("/", d)
		link = d.Link
	}
	mux := http.NewServeMux()
	mux.Handle("/", api)
	mux.HandleFunc("POST /v1/ui", func(w http.ResponseWriter, r *http.Request) {
		if url, err := link(r.URL.Query().Get("reset") == "true"); err != nil {
			server.Fail(w, err)
		} else {
			server.Reply(w, http.StatusOK, control.Link{URL: url})
		}
	})
	return mux
}

func (n *Node) serveGateway() error {
	if n.cfg.Gateway == "" {
		return nil
	}
	handler, err := gateway.New(gateway.Config{Peer: n.peer, Metrics: n.metrics.Registry, Log: n.log, Configured: n.cfg.Gateway})
	if err != nil {
		return fmt.Errorf("start the gateway: %w", err)
	}
	l, err := listen("gateway", n.cfg.Gateway)
	if err != nil {
		return err
	}
	n.gateway = l.Addr().String()
	n.onClose(server.Serve(l, handler, n.log))
	n.log.Info("whoever reaches the gateway can read this network's files", "gateway", n.gateway)
	return nil
}
