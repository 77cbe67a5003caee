package config

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"peerd/internal/local"
	"peerd/internal/text"
)

// value reads and writes one field of a Config as text. Setting what get
// returned changes nothing.
type value interface {
	set(values []string) error
	get() []string
}

type scalar[T any] struct {
	field  *T
	parse  func(string) (T, error)
	format func(T) string
}

func (s scalar[T]) get() []string { return []string{s.format(*s.field)} }

func (s scalar[T]) set(values []string) error {
	if len(values) != 1 {
		return fmt.Errorf("takes one value, not %d", len(values))
	}
	v, err := s.parse(strings.TrimFunc(values[0], text.IsBlank))
	if err == nil {
		*s.field = v
	}
	return err
}

type list struct {
	field *[]string
	parse func(string) (string, error)
}

func (l list) get() []string { return *l.field }

func (l list) set(values []string) error {
	var parsed []string
	for _, v := range values {
		v, err := l.parse(text.Word(v))
		if err != nil {
			return err
		}
		if !slices.Contains(parsed, v) {
			parsed = append(parsed, v)
		}
	}
	*l.field = parsed
	return nil
}

func word(field *string, parse func(string) (string, error)) value {
	return scalar[string]{field, parse, func(s string) string { return s }}
}

func path(field *string) value {
	return word(field, func(s string) (string, error) { return local.ExpandHome(s), nil })
}

func spec[T fmt.Stringer](field *string, parse func(string) (T, error)) value {
	return word(field, func(s string) (string, error) {
		parsed, err := parse(text.Word(s))
		return parsed.String(), err
	})
}

func choice[T ~string](field *T, choices ...T) value {
	return scalar[T]{field, func(s string) (T, error) {
		if v := T(strings.ToLower(s)); slices.Contains(choices, v) {
			return v, nil
		}
		return "", fmt.Errorf("%q is not one of %q", s, choices)
	}, func(v T) string { return string(v) }}
}

func boolean(field *bool) value {
	return scalar[bool]{field, func(s string) (bool, error) {
		switch strings.ToLower(s) {
		case "true", "yes", "on", "1":
			return true, nil
		case "false", "no", "off", "0":
			return false, nil
		}
		return false, fmt.Errorf("%q is neither true nor false", s)
	}, strconv.FormatBool}
}

func parseNumber(s string, least, most int) (int, error) {
	n, err := strconv.Atoi(s)
	if err != nil || n < least || n > most {
		return 0, fmt.Errorf("%q is not a whole number from %d to %d", s, least, most)
	}
	return n, nil
}

func number(field *int, least, most int) value {
	return scalar[int]{field, func(s string) (int, error) { return parseNumber(s, least, most) }, strconv.Itoa}
}

func degree(field *int) value {
	return scalar[int]{field, func(s string) (int, error) {
		if strings.EqualFold(s, "auto") {
			return AutoDegree, nil
		}
		return parseNumber(s, 0, 64)
	}, func(n int) string {
		if n == AutoDegree {
			return "auto"
		}
		return strconv.Itoa(n)
	}}
}

func size(field *int64) value { return scalar[int64]{field, text.ParseSize, exactSize} }

func exactSize(n int64) string {
	units := []string{"B", "KiB", "MiB", "GiB", "TiB"}
	for len(units) > 1 && n != 0 && n%1024 == 0 {
		n, units = n/1024, units[1:]
	}
	return strconv.FormatInt(n, 10) + units[0]
}

func rate(field *int64) value {
	return scalar[int64]{field, func(s string) (int64, error) {
		if s = strings.ToLower(s); slices.Contains([]string{"", "none", "off", "unlimited"}, s) {
			return 0, nil
		}
		return text.ParseSize(strings.TrimSuffix(strings.TrimSuffix(s, "/sec"), "/s"))
	}, func(n int64) string {
		if n == 0 {
			return "none"
		}
		return exactSize(n)
	}}
}

func duration(field *time.Duration, least time.Duration) value {
	return scalar[time.Duration]{field, func(s string) (time.Duration, error) {
		d, err := text.ParseDuration(s)
		if err == nil && d < least {
			err = fmt.Errorf("%q is too short", s)
		}
		return d, err
	}, text.Duration}
}

func level(field *slog.Level) value {
	return scalar[slog.Level]{field, func(s string) (l slog.Level, err error) {
		if l.UnmarshalText([]byte(strings.Replace(strings.ToLower(s), "warning", "warn", 1))) != nil {
			err = fmt.Errorf("%q is not one of debug, info, warn, error", s)
		}
		return l, err
	}, func(l slog.Level) string { return strings.ToLower(l.String()) }}
}

func parseHostPort(s string) (string, error) {
	if s == "" || strings.EqualFold(s, "off") {
		return "", nil
	}
	hostPort := strings.TrimSuffix(strings.TrimPrefix(s, "http://"), "/")
	_, port, err := net.SplitHostPort(hostPort)
	if err == nil {
		_, err = parseNumber(port, 0, 65535)
	}
	if err != nil {
		return "", fmt.Errorf("%q is not a HOST:PORT such as 127.0.0.1:4780", s)
	}
	return hostPort, nil
}

// parseListen also takes the IP:PORT that other daemons have taught people.
func parseListen(s string) (string, error) {
	addr, err := multiaddr.NewMultiaddr(s)
	if ipPort, ipErr := netip.ParseAddrPort(s); ipErr == nil {
		addr, err = manet.FromNetAddr(net.TCPAddrFromAddrPort(ipPort))
	}
	if err != nil {
		return "", fmt.Errorf("%q is not a multiaddr such as /ip4/0.0.0.0/tcp/4700", s)
	}
	return addr.String(), nil
}

// parseNetwork also takes one address, and the multiaddr form of IPFS's filters.
func parseNetwork(s string) (string, error) {
	cidr := strings.NewReplacer("/ip4/", "", "/ip6/", "", "/ipcidr", "").Replace(s)
	network, err := netip.ParsePrefix(cidr)
	if ip, ipErr := netip.ParseAddr(cidr); ipErr == nil {
		network, err = ip.Prefix(ip.BitLen())
	}
	if err != nil {
		return "", fmt.Errorf("%q is not a network such as 172.17.0.0/16 or fd00::/8", s)
	}
	if network.Addr().Is4In6() { // it would match nothing, since addresses are compared as IPv4
		return "", fmt.Errorf("%q is an IPv4 network in IPv6 form; write it like 172.17.0.0/16", s)
	}
	return network.Masked().String(), nil
}

func parsePeerAddr(s string) (string, error) {
	info, err := peer.AddrInfoFromString(s)
	if err == nil && len(info.Addrs) == 0 {
		err = errors.New("no address")
	}
	if err != nil {
		return "", fmt.Errorf("%q is not a peer's address of the form /ip4/HOST/tcp/PORT/p2p/ID, as `peerctl status` shows them", s)
	}
	return s, nil
}

// parsePeerID also takes a whole address, which is easily copied in its place.
func parsePeerID(s string) (string, error) {
	id, err := peer.Decode(s[strings.LastIndex(s, "/")+1:])
	if err != nil {
		return "", fmt.Errorf("%q is not a peer ID, as `peerctl status` and `peerctl peers` show them", s)
	}
	return id.String(), nil
}
