package server

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// OwnHost reports whether a request's Host is loopback, the address that the
// request came in at, or the host in configured, a host:port. Any other name
// may be one that a web site has pointed at this machine, to read it through a
// visitor's browser. The port is free, since tunnels and containers change it.
func OwnHost(r *http.Request, configured string) bool {
	host := hostOf(r.Host)
	if addr, err := netip.ParseAddr(host); err == nil {
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		return addr.IsLoopback() || local != nil && local.IP.Equal(addr.AsSlice())
	}
	return host == "localhost" || host != "" && host == hostOf(configured)
}

func hostOf(hostPort string) string {
	return strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
}
