package node

import (
	"errors"
	"fmt"
	"net"
	"syscall"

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
	n.http = l.Addr().String()
	n.onClose(server.Serve(l, server.Public(n.metrics.Registry, n.notReady), n.log))
	return nil
}

func (n *Node) serveGateway() error {
	if n.cfg.Gateway == "" {
		return nil
	}
	handler, err := gateway.New(n.content, n.metrics.Registry)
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
