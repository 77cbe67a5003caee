package faults

import (
	"math"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"peerd/internal/names"
	"peerd/internal/usecase"
)

// never is later than the end of any run.
const never = time.Duration(math.MaxInt64)

// change is one put or removal of a name, from the moment that a user asks for it.
type change struct {
	publisher int
	name      string
	// root is the content that is put. It is undefined for a removal.
	root    cid.Cid
	copies  int // asked for
	replace bool
	keep    int
	// A put in parts may ask for no pin, outgrow its peer on the way, or be given up by its user.
	noPin, outgrows, abandoned bool
	// A removal may take all the versions, or only one that has the content target.
	allVersions bool
	target      cid.Cid
	// keepsName is set for a removal that is only of older versions.
	keepsName bool
	// ended is never unless it was acknowledged, since the daemon may go on trying.
	began, ended time.Duration

	// acknowledged is set if the user was told that it worked. A change that was
	// not may still take effect, at any time until a later one is binding.
	acknowledged bool
	// bindingFrom is when every reader must see this change or a later one. That is at
	// its acknowledgement, unless the network was divided then; see [world.divided].
	bindingFrom time.Duration
	// forgettable is set if a disk was wiped before the change was binding. That
	// disk may have had its only record, so it never will be.
	forgettable bool

	// held is how many copies the put reported.
	held int
	// reading is set until a put has all its content. One that ends before that must have no effect.
	reading bool
	// wipedOf counts the copies of each piece of its content that faults have destroyed
	// since it began, and wiped is the highest of those counts.
	wipedOf map[cid.Cid]int
	wiped   int
	// unpins counts the commands that may have ended its pin.
	unpins int

	// version is the number that the put reported, and pruned the versions that the change did as removed.
	version int
	pruned  []names.Version
	// withdrawals are those that it reported.
	withdrawals []*withdrawal
}

type withdrawal struct {
	root cid.Cid
	// witnesses are the machines that had it on disk when its change ended, and have not been wiped since.
	witnesses []int
}

func (c *change) noteFate(root cid.Cid, f usecase.Fate) {
	if f.Released {
		c.withdrawals = append(c.withdrawals, &withdrawal{root: root})
	}
}

// promised is how many copies a put's content keeps, unless disks are lost. Any more than it
// asked for are another name's. An unpin may take one before that is made again, but never the last.
func (c *change) promised() int {
	reported := min(c.held, c.copies)
	return max(reported-c.unpins, min(reported, 1))
}

func (c *change) isPut() bool { return c.root.Defined() }

// history is every change so far, which is what answers are checked against.
// Only one change of a name is under way at a time, so each name's are in order.
type history struct {
	all    []*change
	byName map[string][]*change
	names  []string // in the order of their first change
	wiped  []int    // the machines that have lost a disk, or were restored
}

func (h *history) wasWiped(machine int) bool { return slices.Contains(h.wiped, machine) }

// after returns the later changes of a change's name that may have had an effect.
func (h *history) after(c *change) []*change {
	changes := h.byName[c.name]
	return slices.DeleteFunc(slices.Clone(changes[slices.Index(changes, c)+1:]), func(later *change) bool { return later.reading })
}

func (h *history) add(c *change) {
	if h.byName[c.name] == nil {
		h.names = append(h.names, c.name)
	}
	h.all = append(h.all, c)
	h.byName[c.name] = append(h.byName[c.name], c)
}

// mayExist reports whether a name may have content now.
func (h *history) mayExist(name string) bool {
	return slices.ContainsFunc(h.possible(name, never-1), cid.Cid.Defined)
}

// possible returns what a read of a name may find if it began at some time and
// ends now: the content of the last binding change, or of any since. An undefined
// CID stands for no such name.
func (h *history) possible(name string, readBegan time.Duration) (roots []cid.Cid) {
	for _, c := range slices.Backward(h.byName[name]) {
		if c.keepsName || c.reading {
			continue
		}
		roots = append(roots, c.root)
		if c.bindingFrom <= readBegan {
			return roots
		}
	}
	return append(roots, cid.Undef)
}

// putsOf lists every put of some content.
func (h *history) putsOf(root cid.Cid) (puts []*change) {
	for _, c := range h.all {
		if c.root == root {
			puts = append(puts, c)
		}
	}
	return puts
}

// stands reports whether a put was acknowledged, and its user has asked for
// nothing since that could release its content.
func (h *history) stands(put *change) bool {
	if !put.acknowledged {
		return false
	}
	// Another name's removal spares the content only if this put's record is still there.
	unshared := len(h.putsOf(put.root)) == 1
	later := slices.DeleteFunc(h.after(put), func(c *change) bool { return c.keepsName && !c.mayPrune(put.root) })
	if len(later) == 0 {
		return unshared || !put.forgettable
	}
	if !h.wasWiped(put.publisher) { // its version claims the content, whatever else does
		return (unshared || !put.forgettable) && !h.mayBePruned(put)
	}
	// A name that is put again without --replace leaves its old content in place,
	// and once that put is binding only the pruning of versions concerns the old content.
	mayRelease := func(c *change) bool {
		return c.mayPrune(put.root) || (!c.isPut() || c.replace) && c.began <= later[0].bindingFrom
	}
	return unshared && !slices.ContainsFunc(later, mayRelease)
}

// withdrawn reports whether every put of some content was followed by a binding
// change that released it, and of which some disk still has a record.
func (h *history) withdrawn(root cid.Cid) bool {
	for _, put := range h.putsOf(root) {
		releases := func(c *change) bool {
			followed := c.publisher == put.publisher && c.began > put.ended
			witnessed := slices.ContainsFunc(c.withdrawals, func(w *withdrawal) bool { return w.root == root && len(w.witnesses) > 0 })
			return followed && c.bindingFrom != never && witnessed
		}
		if !slices.ContainsFunc(h.all, releases) {
			return false
		}
	}
	return true
}

// contents lists all that was ever put.
func (h *history) contents() (roots []cid.Cid) {
	for _, c := range h.all {
		if c.isPut() && !slices.Contains(roots, c.root) {
			roots = append(roots, c.root)
		}
	}
	return roots
}

// copiesAsked returns the most copies of some content that a publisher's standing puts ask for, and that any of its puts did.
func (h *history) copiesAsked(root cid.Cid, publisher int) (standing, ever int) {
	for _, put := range h.putsOf(root) {
		if put.publisher != publisher {
			continue
		}
		ever = max(ever, put.copies)
		// With its last holder goes its manifest, even if another publisher has the same content.
		if survived := put.wiped < put.promised(); survived && h.stands(put) {
			standing = max(standing, put.copies)
		}
	}
	return standing, ever
}
