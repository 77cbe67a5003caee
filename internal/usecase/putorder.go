package usecase

import (
	"slices"

	"github.com/ipfs/go-cid"

	"peerd/internal/task"
)

// putOrder has the puts that are under way for each name, in the order in which they took it.
//
// A put withdraws what it replaces only after those before it have ended. Otherwise it
// would cut short the making of their copies, and they could then never tell whether
// it is safe to withdraw what they replaced in turn.
type putOrder map[string][]*orderedPut

type orderedPut struct {
	root    cid.Cid
	earlier []*orderedPut
	// latest is the content of the last put to have taken the name, which may be this one.
	latest cid.Cid
	ended  task.Flag
}

// enter notes that a put has just taken a name, which may be empty. It must call end.
func (o putOrder) enter(name string, root cid.Cid) (put *orderedPut, end func()) {
	put = &orderedPut{root: root, latest: root}
	if name == "" {
		return put, func() {}
	}
	put.earlier = slices.Clone(o[name])
	for _, earlier := range put.earlier {
		earlier.latest = root
	}
	o[name] = append(o[name], put)
	return put, func() {
		put.earlier = nil // or a name that is never at rest would keep all its puts in memory
		put.ended.Set()
		o[name] = slices.DeleteFunc(o[name], func(other *orderedPut) bool { return other == put })
		if len(o[name]) == 0 {
			delete(o, name)
		}
	}
}

func (put *orderedPut) awaitEarlier(t *task.Task) error {
	for _, earlier := range put.earlier {
		if err := earlier.ended.Wait(t); err != nil {
			return err
		}
	}
	return nil
}

// supersededBy returns the other content that a later put has given the name, if any.
func (put *orderedPut) supersededBy() cid.Cid {
	if put.latest == put.root {
		return cid.Undef
	}
	return put.latest
}
