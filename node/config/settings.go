package config

import (
	"strings"
	"time"
	"unicode"

	"peerd/policy"
	"peerd/protocol/wire"
	"peerd/store"
)

// setting is one flag, environment variable and key of the config file.
type setting struct {
	name string
	// help has the name of the flag's argument in back quotes.
	help  string
	value func(*Config) value
	live  bool // a running peer can change it
}

var settings = append([]setting{
	{
		name: "data", help: "the `DIR` for identity, network key, store and control socket (default: your data directory)",
		value: func(c *Config) value { return path(&c.Data) },
	},
	{
		name: "listen", help: "a `MULTIADDR` for peer traffic; port 0 picks one (default: TCP 4700 on all addresses)",
		value: func(c *Config) value { return list{&c.Listen, parseListen} },
	},
	{
		name: "announce", help: "a `MULTIADDR` at which others reach this peer, such as a forwarded port",
		value: func(c *Config) value { return list{&c.Announce, parseListen} },
	},
	{
		name: "address-filter", help: "never dial or announce an address in this `NETWORK`, such as 172.17.0.0/16",
		value: func(c *Config) value { return list{&c.AddressFilter, parseNetwork} },
	},
	{
		name: "mdns", help: "find members on the local network, and let them find this peer",
		value: func(c *Config) value { return boolean(&c.MDNS) },
	},
	{
		name: "port-mapping", help: "ask the router, by UPnP, to forward a port to this peer",
		value: func(c *Config) value { return boolean(&c.PortMapping) },
	},
	{
		name: "http", help: "the `HOST:PORT` for the dashboard, /metrics, /healthz and /readyz; port 0 picks one, off serves none",
		value: func(c *Config) value { return word(&c.HTTP, parseHostPort) },
	},
	{
		name: "gateway", help: "serve the network's files at this `HOST:PORT`, to whoever reaches it (default: off)",
		value: func(c *Config) value { return word(&c.Gateway, parseHostPort) },
	},
	{
		name: "join", help: "join the network of this `INVITE`, or of the invite in this file; needed once",
		value: func(c *Config) value { return path(&c.Join) },
	},
	{
		name: "invite-file", help: "write an invite to this `FILE` at every start",
		value: func(c *Config) value { return path(&c.InviteFile) },
	},
	{
		name: "network-key", help: "use the network key in this swarm.key `FILE`",
		value: func(c *Config) value { return path(&c.NetworkKey) },
	},
	{
		name: "bootstrap", help: "the `MULTIADDR` of a peer to join through, ending in /p2p/ID",
		value: func(c *Config) value { return list{&c.Bootstrap, parsePeerAddr} },
	},
	{
		name: "open", help: "use no network key: whoever reaches this peer may fetch from it",
		value: func(c *Config) value { return boolean(&c.Open) },
	},
	{
		name: "capacity", help: "the store's quota, a `SIZE` such as 500MiB or 2TB", live: true,
		value: func(c *Config) value { return size(&c.Capacity) },
	},
	{
		name: "eviction", help: "the `ORDER` in which cache makes room: lru or fifo", live: true,
		value: func(c *Config) value { return choice(&c.Eviction, store.LRU, store.FIFO) },
	},
	{
		name: "verify-every", help: "check every stored block in the background once in this `DURATION`; 0 never does",
		value: func(c *Config) value { return duration(&c.VerifyEvery, 0) },
	},
	{
		name: "recover", help: "rebuild the store from what is on disk, and start; needed only when an error says so",
		value: func(c *Config) value { return boolean(&c.Recover) },
	},
	{
		name: "repair-after", help: "the `DURATION` that a holder may be away before its copies are made again", live: true,
		value: func(c *Config) value { return duration(&c.RepairAfter, time.Millisecond) },
	},
	{
		name: "abandon-after", help: "the `DURATION` after which other peers delete the parts of a put from here that was interrupted", live: true,
		value: func(c *Config) value { return duration(&c.AbandonAfter, time.Second) },
	},
	{
		name: "no-pin", help: "leave it to the pool where each put from here lies, as put --no-pin does; for a laptop", live: true,
		value: func(c *Config) value { return boolean(&c.NoPin) },
	},
	{
		name: "allow", help: "keep durable copies for the publisher with this peer `ID` (default: for all on a private network, for none on an open one)", live: true,
		value: func(c *Config) value { return list{&c.Allow, parsePeerID} },
	},
	{
		name: "block", help: "have nothing to do with the peer of this `ID`", live: true,
		value: func(c *Config) value { return list{&c.Block, parsePeerID} },
	},
	{
		name: "policy", help: "the `SPEC` that decides which passing files get a replica here", live: true,
		value: func(c *Config) value { return spec(&c.Policy, policy.ParseReplication) },
	},
	{
		name: "forward", help: "the `SPEC` that decides a walker's next hop", live: true,
		value: func(c *Config) value { return spec(&c.Forward, policy.ParseForwarding) },
	},
	{
		name: "walkers", help: "send `N` walkers a search: more find rare files sooner and cost more messages", live: true,
		value: func(c *Config) value { return number(&c.Walkers, 1, wire.MaxWalkers) },
	},
	{
		name: "ttl", help: "let a walker make at most `N` hops", live: true,
		value: func(c *Config) value { return number(&c.TTL, 1, wire.MaxTTL) },
	},
	{
		name: "degree", help: "pick `N` overlay links: more mean fewer hops and more gossip; auto is 4, or 0 with --neighbour",
		value: func(c *Config) value { return degree(&c.Degree) },
	},
	{
		name: "neighbour", help: "keep a fixed overlay link to the peer at this `MULTIADDR`",
		value: func(c *Config) value { return list{&c.Neighbours, parsePeerAddr} },
	},
	{
		name: "dht-fallback", help: "ask the DHT when walkers miss or are slow", live: true,
		value: func(c *Config) value { return boolean(&c.DHTFallback) },
	},
	{
		name: "ring-step", help: "the `DURATION` that scales the rings' upkeep and timeouts: a longer one costs less and notices silent peers later",
		value: func(c *Config) value { return duration(&c.RingStep, 100*time.Millisecond) },
	},
	{
		name: "upload-limit", help: "send blocks at no more than this `RATE` per second, such as 20MiB", live: true,
		value: func(c *Config) value { return rate(&c.UploadLimit) },
	},
	{
		name: "download-limit", help: "receive blocks at no more than this `RATE` per second", live: true,
		value: func(c *Config) value { return rate(&c.DownloadLimit) },
	},
	{
		name: "log-level", help: "the least `LEVEL` to log: debug, info, warn or error",
		value: func(c *Config) value { return level(&c.LogLevel) },
	},
	{
		name: "log-format", help: "the `FORMAT` of the log: text or json",
		value: func(c *Config) value { return choice(&c.LogFormat, "text", "json") },
	},
}, indexSettings...)

func (s setting) repeatable() bool {
	_, ok := s.value(new(Config)).(list)
	return ok
}

// split cuts the one string that holds all of a repeatable setting's values.
func (s setting) split(joined string) []string {
	if !s.repeatable() {
		return []string{joined}
	}
	return strings.FieldsFunc(joined, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}
