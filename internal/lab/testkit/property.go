package testkit

import (
	"testing"

	"pgregory.net/rapid"
)

// Property checks prop on a fixed series of cases, so that every run is the same.
func Property(t *testing.T, cases int, prop func(*rapid.T)) {
	t.Helper()
	check := rapid.MakeFuzz(prop)
	for seed := range cases {
		if !t.Run("", func(t *testing.T) { check(t, Bytes(uint64(seed), 64<<10)) }) {
			return
		}
	}
}
