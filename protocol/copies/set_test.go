package copies

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

func TestASetKeepsTheOrderOfAListInBoundedSpace(t *testing.T) {
	testkit.Property(t, 200, func(t *rapid.T) {
		var s set[int]
		var want []int
		members := rapid.IntRange(1, 12)
		drop := func(member int) { want = slices.DeleteFunc(want, func(other int) bool { return other == member }) }
		take := func(take func() int, index int) {
			if len(want) == 0 {
				return
			}
			if got := take(); got != want[index] {
				t.Fatalf("took %d from %v", got, want)
			}
			drop(want[index])
		}
		add := func(t *rapid.T) {
			member := members.Draw(t, "member")
			s.add(member)
			if !slices.Contains(want, member) {
				want = append(want, member)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": add, "add more": add, "add yet more": add,
			"remove": func(t *rapid.T) {
				member := members.Draw(t, "member")
				s.remove(member)
				drop(member)
			},
			"oldest": func(*rapid.T) { take(s.takeOldest, 0) },
			"newest": func(*rapid.T) { take(s.takeNewest, len(want)-1) },
			"": func(t *rapid.T) {
				if !slices.Equal(s.list(), want) || s.len() != len(want) || len(s.order) > 2*len(want) {
					t.Fatalf("has %v, want %v", s.order, want)
				}
			},
		})
	})
}
