package faults

import (
	"math"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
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
	// wiped counts the copies of its content that faults have destroyed since it began.
	wiped int

	// released is the content that it was reported to have withdrawn, if any.
	released cid.Cid
	// witnesses are the machines that had its withdrawal on disk when it ended, and have not been wiped since.
	witnesses []int
}

func (c *change) isPut() bool { return c.root.Defined() }

// history is every change so far, which is what answers are checked against.
// Only one change of a name is under way at a time, so each name's are in order.
type history struct {
	all    []*change
	byName map[string][]*change
	names  []string // in the order of their first change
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
	changes := h.byName[put.name]
	later := changes[slices.Index(changes, put)+1:]
	if len(later) == 0 {
		return unshared || !put.forgettable
	}
	// A name that is put again without --replace leaves its old content in place,
	// and once that put is binding no change of the name concerns the old content.
	mayRelease := func(c *change) bool { return (!c.isPut() || c.replace) && c.began <= later[0].bindingFrom }
	return unshared && !slices.ContainsFunc(later, mayRelease)
}

// withdrawn reports whether every put of some content was followed by a binding
// change that released it, and of which some disk still has a record.
func (h *history) withdrawn(root cid.Cid) bool {
	for _, put := range h.putsOf(root) {
		releases := func(c *change) bool {
			followed := c.publisher == put.publisher && c.released == root && c.began > put.ended
			return followed && c.bindingFrom != never && len(c.witnesses) > 0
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
		if survived := put.wiped < min(put.held, put.copies); survived && h.stands(put) {
			standing = max(standing, put.copies)
		}
	}
	return standing, ever
}
