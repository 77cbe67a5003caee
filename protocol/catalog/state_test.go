package catalog

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"peerd/protocol/wire"
)

func TestSameStateAgreesWithProtoEqual(t *testing.T) {
	a, b := []byte("a"), []byte("b")
	states := []*wire.Memory{
		nil, {}, {Position: a}, {Position: b}, {Version: 1}, {NeverMet: true},
		{Titles: []*wire.Span{{}}}, {Titles: []*wire.Span{{From: a}}}, {Titles: []*wire.Span{{To: a}}},
		{Backups: [][]byte{a}}, {Backups: [][]byte{b}}, {Forgotten: [][]byte{a}}, {Forgotten: [][]byte{b}},
	}
	fields := states[1].ProtoReflect().Descriptor().Fields()
	for i := range fields.Len() {
		covered := false
		for _, m := range states {
			covered = covered || m.ProtoReflect().Has(fields.Get(i))
		}
		if !covered {
			t.Errorf("no state here has the field %s", fields.Get(i).Name())
		}
	}
	for _, x := range states {
		for _, y := range states {
			if got := sameState(x, proto.CloneOf(y)); got != proto.Equal(x, y) {
				t.Errorf("%v and %v are the same: %v", x, y, got)
			}
		}
	}
}
