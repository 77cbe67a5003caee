package copies

import (
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
)

func TestFilesWithTheFewestCopiesAreRepairedFirst(t *testing.T) {
	w := newWorld(t, 1, 2)
	publisher, lost := w.peers[0], w.peers[1]
	full := w.join(31 * fileBytes)
	for range 30 { // these will keep two copies, and leave that peer no room for more
		publisher.publish(3)
	}
	var lastCopies []cid.Cid // they are offered last
	for range 10 {
		lastCopies = append(lastCopies, publisher.publish(2))
	}
	var fetched []cid.Cid
	spare := w.join(1000 * fileBytes)
	spare.side = 1
	spare.restartWith(func(cfg *MachineConfig) {
		cfg.Fetch = func(f Fetch, done func(error)) func() {
			fetched = append(fetched, f.Root)
			spare.env.Clock.After(time.Minute, func() { spare.fetch(f, done) }) // so that the offers queue up
			return func() {}
		}
	})
	lost.destroy()
	w.net.Run(2 * repairAfter)
	spare.side = 0
	publisher.machine.Met(spare.id)
	w.runUntil("the repairs", func() bool { return len(fetched) == 40 })

	// The first few are fetched before the others are offered.
	for _, root := range lastCopies {
		if turn := slices.Index(fetched, root); turn >= maxFetches+len(lastCopies) || full.files[root].Copy {
			t.Errorf("a file with one copy left had turn %d of %d", turn, len(fetched))
		}
	}
}
