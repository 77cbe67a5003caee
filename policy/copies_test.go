package policy

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

func drawRoom(t *rapid.T) Room {
	capacity := rapid.Int64Range(0, 1000).Draw(t, "capacity")
	used := rapid.Int64Range(0, capacity).Draw(t, "used")
	return Room{Capacity: capacity, Used: used, Kept: rapid.Int64Range(0, used).Draw(t, "kept")}
}

func TestACopyGoesFirstToTheLargestFreeShareThatFits(t *testing.T) {
	testkit.Property(t, 300, func(t *rapid.T) {
		rooms := rapid.SliceOfN(rapid.Custom(drawRoom), 0, 16).Draw(t, "rooms")
		size := rapid.Int64Range(1, 300).Draw(t, "size")
		order := OrderForCopy(rooms, size, rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)))
		if len(slices.Compact(slices.Sorted(slices.Values(order)))) != len(rooms) {
			t.Fatalf("%v is no order of %d rooms", order, len(rooms))
		}
		for i := 1; i < len(order); i++ {
			a, b := rooms[order[i-1]], rooms[order[i]]
			fuller := (a.Kept+size)*b.Capacity > (b.Kept+size)*a.Capacity
			if b.Fits(size) && (fuller || !a.Fits(size)) {
				t.Fatalf("%+v comes before %+v", a, b)
			}
		}
	})
}

func TestEqualPeersShareTheCopiesAndLessCacheWins(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	rooms := []Room{{100, 10, 10}, {100, 10, 10}, {100, 10, 90}}
	var firsts [3]int
	for range 1000 {
		firsts[OrderForCopy(rooms, 1, rng)[0]]++
	}
	if min(firsts[0], firsts[1]) < 400 || firsts[2] > 0 {
		t.Errorf("chosen %v times", firsts)
	}
}

// Each move lowers the sum of kept²/capacity, so no series of moves can go on for ever.
func TestEveryMoveEvensThePeersOutAndIsNeverUndone(t *testing.T) {
	testkit.Property(t, 2000, func(t *rapid.T) {
		from, to := drawRoom(t), drawRoom(t)
		size := rapid.Int64Range(1, 100).Draw(t, "size")
		if size > from.Kept || !from.MovesTo(to, size) {
			return
		}
		unevenness := func() int64 { return from.Kept*from.Kept*to.Capacity + to.Kept*to.Kept*from.Capacity }
		before := unevenness()
		from.Kept -= size
		to.Kept += size
		if unevenness() >= before || to.Kept >= to.Capacity || to.DriftsTo(from) {
			t.Fatalf("moving %d leaves %+v and %+v", size, from, to)
		}
	})
}

func TestCopiesDriftOnlyAcrossMoreThanFivePointsAndAtABoundedRate(t *testing.T) {
	full := Room{Capacity: 1000, Kept: 500}
	if !full.MovesTo(Room{Capacity: 100, Kept: 44}, 1) || full.MovesTo(Room{Capacity: 100, Kept: 46}, 1) {
		t.Error("the gap is not five points")
	}
	if small, large := DriftRest(1), DriftRest(80<<20); small != 0.25 || large != 10 {
		t.Errorf("rests of %v and %v", small, large)
	}
}

func TestHoldersAgreeOnWhoRepairsAndWhoReleases(t *testing.T) {
	testkit.Property(t, 300, func(t *rapid.T) {
		holders := rapid.SliceOfNDistinct(rapid.String(), 1, 20, rapid.ID).Draw(t, "holders")
		file, publisher := rapid.String().Draw(t, "file"), holders[0]
		wanted := rapid.IntRange(1, 16).Draw(t, "wanted")
		unsettled := rapid.IntRange(0, 1).Draw(t, "unsettled")
		var repairAtOnce, release []string
		for _, self := range holders {
			rank := HolderRank(file, publisher, self, rapid.Permutation(holders).Draw(t, "as it lists them"))
			if RepairTurn(rank) == 0 {
				repairAtOnce = append(repairAtOnce, self)
			}
			if HoldsSurplus(rank, len(holders), unsettled, wanted) {
				release = append(release, self)
			}
		}
		if !slices.Equal(repairAtOnce, []string{publisher}) {
			t.Fatalf("%q repair at once", repairAtOnce)
		}
		releases := 0
		if len(holders) > wanted && unsettled == 0 {
			releases = 1
		}
		if len(release) != releases || slices.Contains(release, publisher) {
			t.Fatalf("%q release", release)
		}
	})
}

func TestTheWorkOfHoldersIsSpreadOverFiles(t *testing.T) {
	holders := []string{"a", "b", "c"}
	var ranks [3]int
	for file := range 900 {
		ranks[HolderRank(fmt.Sprint(file), "publisher", "a", holders)]++
	}
	if slices.Min(ranks[:]) < 250 {
		t.Errorf("one holder has the ranks %v times", ranks)
	}
}

// All holders try to release at once, with their steps in any order: each marks its
// copy as leaving, asks the others one by one, and decides.
func TestHoldersThatReleaseAtOnceLeaveEnoughCopies(t *testing.T) {
	testkit.Property(t, 500, func(t *rapid.T) {
		n := rapid.IntRange(1, 6).Draw(t, "holders")
		wanted := rapid.IntRange(1, n).Draw(t, "wanted")
		marked, released := make([]bool, n), make([]bool, n)
		answers := make([][]Confirmation, n)
		left := n
		for _, i := range rapid.SliceOfN(rapid.IntRange(0, n-1), 20, 100).Draw(t, "turns") {
			switch asked := len(answers[i]); {
			case released[i]:
			case !marked[i]:
				marked[i] = true
			case asked < n:
				answers[i] = append(answers[i], Confirmation{Stays: !marked[asked], CountsOn: n})
			case MayRelease(answers[i], wanted):
				released[i] = true
				left--
			default:
				marked[i], answers[i] = false, nil
			}
		}
		if left < wanted {
			t.Fatalf("%d copies are left of the %d wanted", left, wanted)
		}
	})
}

func TestACopyIsKeptWhileAHolderWouldAskForItBack(t *testing.T) {
	knows, cutOff := Confirmation{Stays: true, CountsOn: 1}, Confirmation{Stays: true}
	if !MayRelease([]Confirmation{knows, knows}, 2) || MayRelease([]Confirmation{knows, cutOff}, 2) {
		t.Error("a release does not depend on what the holders know")
	}
}

func TestAPartStaysWithItsFileUntilThosePeersHaveHalfTheRoomOfOthers(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for kept, want := range map[int64]int{0: 0, 400: 0, 600: 2, 1000: 2} {
		rooms := []Room{{Capacity: 1000, Kept: kept}, {Capacity: 1000, Kept: 100}, {Capacity: 1000}}
		if order := OrderForPart(rooms, 1, 10, 1, rng); order[0] != want || len(order) != len(rooms) {
			t.Errorf("with %d bytes kept on the preferred peer, the order is %v", kept, order)
		}
	}
}

func TestPartsFillAPoolWithOnePeerMoreThanCopies(t *testing.T) {
	for copies := 1; copies <= 4; copies++ {
		rng := rand.New(rand.NewPCG(1, 1))
		rooms := slices.Repeat([]Room{{Capacity: 1000}}, copies+1) // those that took the last part first
		kept := int64(0)
		for {
			var next []Room
			for _, i := range OrderForPart(rooms, len(rooms), 10, copies, rng) {
				next = append(next, rooms[i])
			}
			rooms = next
			if !rooms[copies-1].Fits(10) {
				break
			}
			for i := range copies {
				rooms[i].Kept += 10
				kept += 10
			}
		}
		if kept < int64(copies+1)*950 {
			t.Errorf("with %d copies the pool is full at %v", copies, rooms)
		}
	}
}

func TestAPartIsOfferedToEveryPeerOnceAndToThoseWithRoomFirst(t *testing.T) {
	testkit.Property(t, 200, func(t *rapid.T) {
		rooms := rapid.SliceOfN(rapid.Custom(drawRoom), 0, 8).Draw(t, "rooms")
		size, preferred := rapid.Int64Range(1, 500).Draw(t, "size"), rapid.IntRange(0, len(rooms)).Draw(t, "preferred")
		order := OrderForPart(rooms, preferred, size, rapid.IntRange(1, 4).Draw(t, "copies"), rand.New(rand.NewPCG(1, 1)))
		if len(order) != len(rooms) || len(slices.Compact(slices.Sorted(slices.Values(order)))) != len(rooms) {
			t.Fatalf("the order is %v", order)
		}
		for i := 1; i < len(order); i++ {
			if rooms[order[i]].Fits(size) && !rooms[order[i-1]].Fits(size) {
				t.Fatalf("in %v, a peer without room comes before one with", order)
			}
		}
	})
}

func TestUsableRoomKeepsCopiesOnDifferentPeers(t *testing.T) {
	for _, c := range []struct {
		free   []int64
		copies int
		want   int64
	}{{[]int64{10, 10, 10}, 2, 15}, {[]int64{1, 100, 2}, 2, 3}, {[]int64{5, 100, 100}, 3, 5}, {[]int64{7}, 1, 7}, {[]int64{0, 9}, 2, 0}, {nil, 0, 0}} {
		if got := UsableRoom(c.free, c.copies); got != c.want {
			t.Errorf("%v with %d copies has room for %d, want %d", c.free, c.copies, got, c.want)
		}
	}
}
