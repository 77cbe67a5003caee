package names

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/task"
	"peerd/protocol/catalog"
	"peerd/protocol/wire"
)

// FindVersions returns the versions of one of this peer's names, the newest first, or
// says why there are none. The name may have been removed.
func (s *Service) FindVersions(t *task.Task, typed string) ([]Version, error) {
	for _, reading := range readings(typed) {
		name, err := catalog.CleanName(reading)
		if err != nil {
			continue // resolving it says why
		}
		s.Check(t, name) // a peer that was restored may not know the current version
		versions, err := s.ledger.Versions(t, name)
		if err != nil || len(versions) > 0 {
			return versions, err
		}
	}
	return nil, s.whyNoVersions(t, typed)
}

func (s *Service) whyNoVersions(t *task.Task, typed string) error {
	if _, err := fileref.Parse(typed); err == nil {
		return fmt.Errorf("%w: only a name has versions, and %s is a CID; `peerctl versions` lists the names that have older ones", catalog.ErrBadName, typed)
	}
	choices, name, err := s.choices(t, typed)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(choices, func(c choice) bool { return c.publisher == s.self })
	switch {
	case i < 0:
		return fmt.Errorf("%q was published by %s, and only that peer knows its versions; list them there, and get one here by its CID", name, choices[0].publisher)
	case choices[i].top != name:
		return fmt.Errorf("%q lies inside %q, and a folder has its versions as a whole; see those of %q", name, choices[i].top, choices[i].top)
	}
	return fmt.Errorf("this peer has yet to learn the versions of %q: %w; %s", name, ErrIncomplete, WaitOrAccept)
}

// FindVersion returns one of the versions that [Service.FindVersions] does.
func (s *Service) FindVersion(t *task.Task, typed string, number int) (Version, error) {
	versions, err := s.FindVersions(t, typed)
	if err != nil {
		return Version{}, err
	}
	return numbered(versions, number)
}

// numbered picks from the versions of a name, of which there is at least one.
func numbered(versions []Version, number int) (Version, error) {
	i := slices.IndexFunc(versions, func(v Version) bool { return v.Number == number })
	if i < 0 {
		return Version{}, fmt.Errorf("%w: %q has no version %d; `peerctl versions` lists those that it has", fileref.ErrNotFound, versions[0].Name, number)
	}
	return versions[i], nil
}

// ResolveVersion is [Service.Resolve] for a version of one of this peer's names. The
// number is of the longest name that typed begins with, and the rest is a path inside it.
func (s *Service) ResolveVersion(t *task.Task, typed string, number int) (fileref.Ref, error) {
	for _, reading := range readings(typed) {
		elements := elementsOf(reading)
		if unsafePath(elements) {
			continue
		}
		for split := len(elements); split > 0; split-- {
			name, err := catalog.CleanName(strings.Join(elements[:split], "/"))
			if err != nil {
				continue
			}
			versions, err := s.ledger.Versions(t, name)
			if err != nil {
				return fileref.Ref{}, err
			}
			if len(versions) > 0 {
				v, err := numbered(versions, number)
				return fileref.Ref{Root: v.Root, Path: elements[split:], Label: elements[len(elements)-1], RootName: name}, err
			}
		}
	}
	v, err := s.FindVersion(t, typed, number) // the ring may know the name, and otherwise this says why not
	return fileref.Ref{Root: v.Root, Label: v.Name[strings.LastIndexByte(v.Name, '/')+1:], RootName: v.Name}, err
}

// FormerNamesIn returns the names that some content may be a version of, by the records that one of its holders keeps.
func (s *Service) FormerNamesIn(t *task.Task, root cid.Cid, held []*wire.Record) (names []string) {
	for _, r := range s.cfg.Signatures.genuine(t, held) {
		removedWithIt := !Live(r) && CID(r) == root
		// The holders of a folder also keep the names below it, whatever their content.
		isAbove := func(top *wire.Record) bool { return strings.HasPrefix(r.GetName(), top.GetName()+"/") }
		below := cidOf(r.GetRoot()) == root || slices.ContainsFunc(held, isAbove)
		if s.isOwn(r) && !removedWithIt && !below {
			names = append(names, r.GetName())
		}
	}
	return names
}
