package main

import (
	"testing"

	"peerd/node/control"
)

func TestStatusLinesReadAsEnglish(t *testing.T) {
	owning := func(from, to string) string {
		return ringLine(control.RingStatus{Joined: true, Whole: true, Successor: "next", Records: 1, From: from, To: to})
	}
	for _, c := range []struct{ got, want string }{
		{count(2, "copy"), "2 copies"},
		{natLine(control.NATStatus{Behind: true, Relays: []string{"a", "b"}}), "behind a NAT, with 2 relays"},
		{natLine(control.NATStatus{Filtered: true, PortMappingFault: "no router"}), filteredOut + "; no router"},
		{owning("été\x00\x01z", "m\ufffd"), `owns 1 name, from "été" to "m"`},
		{owning("", "\xc0\x00"), "owns 1 name, from the start to a point between names"},
	} {
		if c.got != c.want {
			t.Errorf("got %q, want %q", c.got, c.want)
		}
	}
}
