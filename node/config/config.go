// Package config holds a peer's settings, and reads them from flags, the
// environment and a TOML file. docs/reference/configuration.md is the reference.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"peerd/internal/text"
	"peerd/policy"
	"peerd/protocol/ring"
	"peerd/store"
)

// ErrInvalid is matched by every error that a change of settings would cure.
var ErrInvalid = errors.New("invalid configuration")

// Config is a peer's settings. Start from [Default]; the help of each setting
// says what it means.
type Config struct {
	Data       string   // empty for the user's data directory
	Listen     []string // empty for TCP 4700 on all addresses
	Announce   []string
	HTTP       string // empty for none
	Gateway    string // empty for none
	Join       string
	InviteFile string
	NetworkKey string
	Bootstrap  []string
	Open       bool

	MDNS          bool
	PortMapping   bool
	AddressFilter []string // networks such as 172.17.0.0/16

	Capacity    int64
	Eviction    store.Eviction
	VerifyEvery time.Duration // 0 for never
	Recover     bool

	RepairAfter  time.Duration
	AbandonAfter time.Duration // 0 for the default
	NoPin        bool
	Allow, Block []string // peer IDs

	Policy      string
	Forward     string
	Walkers     int
	TTL         int
	Degree      int // AutoDegree, or a number of links
	Neighbours  []string
	DHTFallback bool
	RingStep    time.Duration

	Index Index

	UploadLimit, DownloadLimit int64 // bytes per second; 0 for none

	LogLevel  slog.Level
	LogFormat string
}

// AutoDegree lets a peer pick a few overlay links, or none if it has fixed ones.
const AutoDegree = -1

// Default returns the settings of a peer that was told nothing.
func Default() Config {
	return Config{
		HTTP:         "127.0.0.1:4780",
		Capacity:     10 << 30,
		Eviction:     store.LRU,
		VerifyEvery:  7 * 24 * time.Hour,
		RepairAfter:  10 * time.Minute,
		AbandonAfter: 15 * time.Minute,
		Policy:       policy.DefaultReplication,
		Forward:      policy.DefaultForwarding,
		Walkers:      16,
		TTL:          100,
		Degree:       AutoDegree,
		DHTFallback:  true,
		RingStep:     ring.DefaultStep,
		Index:        defaultIndex(),
		LogFormat:    "text",
	}
}

// Set changes the setting called key, as a flag would. A repeatable setting
// takes all its values at once.
func (c *Config) Set(key string, values ...string) error {
	s, err := find(key)
	if err != nil {
		return err
	}
	if err := s.value(c).set(values); err != nil {
		return Invalid(fmt.Errorf("%s: %w", s.name, err))
	}
	return nil
}

// Change is Set for a running peer: it refuses settings that need a restart.
// It returns the setting's own name and new value.
func (c *Config) Change(key, value string) (name, now string, err error) {
	s, err := find(key)
	if err != nil {
		return "", "", err
	}
	if !s.live {
		live := names(func(s setting) bool { return s.live })
		return "", "", Invalid(fmt.Errorf("%s needs a restart; a running peer can change %s", s.name, strings.Join(live, ", ")))
	}
	err = c.Set(key, s.split(value)...)
	return s.name, strings.Join(s.value(c).get(), ","), err
}

// Validate checks every setting, and that they fit together.
func (c Config) Validate() error {
	c.AbandonAfter = cmp.Or(c.AbandonAfter, Default().AbandonAfter) // a program for release 1 does not set it
	for _, s := range settings {
		if err := c.Set(s.name, s.value(&c).get()...); err != nil {
			return err
		}
	}
	switch {
	case c.Open && c.NetworkKey != "":
		return Invalid(errors.New("open and network-key exclude each other: an open network has no key"))
	case c.Join != "" && c.NetworkKey != "":
		return Invalid(errors.New("join and network-key exclude each other: an invite brings its own key"))
	}
	return c.checkAnnounced()
}

// checkAnnounced refuses to announce an address that the filter would silently drop.
func (c Config) checkAnnounced() error {
	for _, addr := range c.Announce {
		raw, _ := manet.ToIP(multiaddr.StringCast(addr)) // nil for a host name
		ip, _ := netip.AddrFromSlice(raw)
		for _, network := range c.AddressFilter {
			if netip.MustParsePrefix(network).Contains(ip.Unmap()) {
				return Invalid(fmt.Errorf("announce has %s, which address-filter forbids with %s; drop one of the two", addr, network))
			}
		}
	}
	return nil
}

// Invalid marks err as matching [ErrInvalid], and leaves its message alone.
func Invalid(err error) error { return invalidError{err} }

type invalidError struct{ error }

func (e invalidError) Unwrap() []error { return []error{e.error, ErrInvalid} }

// find takes a key in either letter case, with hyphens or underscores.
func find(key string) (setting, error) {
	name := canonical(key)
	if i := slices.IndexFunc(settings, func(s setting) bool { return s.name == name }); i >= 0 {
		return settings[i], nil
	}
	nearest := text.Nearest(name, names(func(setting) bool { return true }))
	return setting{}, Invalid(fmt.Errorf("unknown setting %q; did you mean %q?", key, nearest))
}

func canonical(key string) string {
	name := strings.ReplaceAll(strings.ToLower(strings.TrimFunc(key, text.IsBlank)), "_", "-")
	if slices.Contains([]string{"neighbor", "neighbors", "neighbours"}, name) {
		return "neighbour"
	}
	return name
}

func names(keep func(setting) bool) (list []string) {
	for _, s := range settings {
		if keep(s) {
			list = append(list, s.name)
		}
	}
	return list
}
