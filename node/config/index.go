package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"peerd/protocol/index"
)

// Index is the settings that spread the load of popular search words. Rates are sub-queries a second.
type Index struct {
	// Schemes has some of "active", "pointers" and "shedding"; or "all" or "none".
	Schemes                      []string
	HotRate, ChainRate, ShedRate float64
	Interval                     time.Duration
}

func defaultIndex() Index {
	d := index.DefaultSettings()
	return Index{Schemes: []string{"all"}, HotRate: d.HotRate, ChainRate: d.ChainRate, ShedRate: d.ShedRate, Interval: d.Interval}
}

var indexSettings = []setting{
	{
		name: "index-schemes", help: "spread popular search words by this `SCHEME`: active, pointers, shedding, all or none (default: all)", live: true,
		value: func(c *Config) value { return list{&c.Index.Schemes, parseScheme} },
	},
	{
		name: "index-hot-rate", help: "place replicas of a word that this peer answers more than `N` times a second", live: true,
		value: func(c *Config) value { return perSecond(&c.Index.HotRate) },
	},
	{
		name: "index-chain-rate", help: "place them only on peers that send the word `N` times a second; pointers start there too", live: true,
		value: func(c *Config) value { return perSecond(&c.Index.ChainRate) },
	},
	{
		name: "index-shed-rate", help: "shed words while this peer answers and routes more than `N` sub-queries a second in all", live: true,
		value: func(c *Config) value { return perSecond(&c.Index.ShedRate) },
	},
	{
		name: "index-interval", help: "measure those rates over this `DURATION`: a shorter one reacts sooner, also to mere bursts", live: true,
		value: func(c *Config) value { return duration(&c.Index.Interval, 100*time.Millisecond) },
	},
}

func parseScheme(s string) (string, error) {
	if s = strings.ToLower(s); s == "off" {
		s = "none"
	}
	if !slices.Contains([]string{"active", "pointers", "shedding", "all", "none"}, s) {
		return "", fmt.Errorf("%q is not one of active, pointers, shedding, all, none", s)
	}
	return s, nil
}

func perSecond(field *float64) value {
	return scalar[float64]{field, func(s string) (float64, error) {
		n, err := strconv.ParseFloat(strings.TrimSpace(strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(s), "/sec"), "/s")), 64)
		if err == nil && n >= 0.001 && n <= 1e9 {
			return n, nil
		}
		return 0, fmt.Errorf("%q is not a rate above 0, such as 10 or 0.5 (a second); index-schemes turns a scheme off", s)
	}, func(n float64) string { return strconv.FormatFloat(n, 'f', -1, 64) }}
}
