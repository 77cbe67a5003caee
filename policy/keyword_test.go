package policy

import "testing"

func TestMostHopsSaved(t *testing.T) {
	for want, chain := range [][]float32{{10, 5, 3}, {10, 9, 5}, {10, 9, 8, 1}} {
		if got := MostHopsSaved(chain); got != want {
			t.Errorf("%v gives %d, not %d", chain, got, want)
		}
	}
}

func TestGatewayIsTheNextClockwise(t *testing.T) {
	const key = "\x35key"
	for position, want := range map[string]string{
		"": "\x05key", "\x05key": "\x05key", "\x05kez": "\x15key", "\x34": key, "\xa9": "\xb5key", "\xf6": "\x05key",
	} {
		if got := GatewayKey(key, Gateway(position, key)); got != want {
			t.Errorf("%q gives %q, not %q", position, got, want)
		}
	}
}
