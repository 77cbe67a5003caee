package names

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/text/unicode/norm"

	"peerd/internal/fileref"
	"peerd/internal/task"
	"peerd/internal/text"
	"peerd/internal/tree"
	"peerd/protocol/catalog"
	"peerd/protocol/wire"
)

// maxPublishers bounds the records of one name that are looked at.
const maxPublishers = 64

// choice is one thing that a name may mean.
type choice struct {
	ref       fileref.Ref
	content   cid.Cid
	publisher peer.ID
	top       string // the name that was put
	record    *wire.Record
	// mayBeOutdated is set if peers that did not answer may have a later record.
	mayBeOutdated bool
}

// Resolve returns what a name means, which may have a path inside a folder at its end.
func (s *Service) Resolve(t *task.Task, typed string) (ref fileref.Ref, err error) {
	choices, name, err := s.choices(t, typed)
	if err != nil {
		return ref, err
	}
	var distinct []choice
	for _, c := range choices {
		if !slices.ContainsFunc(distinct, func(d choice) bool { return d.content == c.content }) {
			distinct = append(distinct, c)
		}
	}
	if len(distinct) > 1 {
		return ref, ambiguous(name, distinct)
	}
	ref = choices[0].ref
	ref.MayBeOutdated = choices[0].mayBeOutdated
	ref.Label, ref.RootName = path.Base(name), choices[0].top
	return ref, nil
}

// ErrInFolder refuses the removal of a part.
var ErrInFolder = errors.New("a folder is removed as a whole")

// FindOwn returns the latest record of a name that this peer has put, or says why
// the name cannot be removed here.
func (s *Service) FindOwn(t *task.Task, typed string) (*wire.Record, error) {
	// The ledger comes first, so that a ring that is away holds up no removal for long.
	if name, err := catalog.CleanName(readings(typed)[0]); err == nil {
		s.Check(t, name)
		if p, err := s.ledger.get(name); err != nil || WasPut(p.GetRecord()) {
			return p.GetRecord(), err
		}
	}
	choices, name, err := s.choices(t, typed)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(choices, func(c choice) bool { return c.publisher == s.self })
	if i < 0 {
		return nil, fmt.Errorf("%q was published by %s, and only its publisher can remove it", name, choices[0].publisher)
	}
	own := choices[i]
	if !WasPut(own.record) {
		return nil, fmt.Errorf("%q lies inside %q, and %w; to drop one entry, put the folder again without it and with --replace", name, own.top, ErrInFolder)
	}
	// The record is on disk unless the store has refused it, and then this says why.
	return own.record, s.learn(t, []*wire.Record{own.record}, onRing)
}

// ErrAmbiguous means that publishers disagree on what a name is.
var ErrAmbiguous = errors.New("different content")

func ambiguous(name string, choices []choice) error {
	var lines []string
	for _, c := range choices {
		if c.record != nil {
			lines = append(lines, fmt.Sprintf("%s (%s, from %s)", c.content, text.Size(int64(c.record.GetSize())), c.publisher))
		} else {
			lines = append(lines, fmt.Sprintf("%s (from %s)", strings.Join(append([]string{c.ref.Root.String()}, c.ref.Path...), "/"), c.publisher))
		}
	}
	return fmt.Errorf("%d publishers use the name %q for %w; choose one by its CID: %s", len(choices), name, ErrAmbiguous, strings.Join(lines, " or "))
}

// resolver looks up the records for one name, and those of the folders around it.
type resolver struct {
	*Service
	found map[string][]*wire.Record
	// silent is set once the ring has not answered at all, and is then not asked again.
	silent bool
	// incomplete is set once an answer may have lacked records.
	incomplete bool
}

// choices returns at least one choice and the name that it has, or an error that
// says why there is none.
func (s *Service) choices(t *task.Task, typed string) (choices []choice, name string, err error) {
	r := &resolver{Service: s, found: map[string][]*wire.Record{}}
	if s.StaysIsolated(t) { // its own names need no waiting
		own := &resolver{Service: s, found: map[string][]*wire.Record{}, silent: true, incomplete: true}
		choices, name, err = own.resolveTyped(t, typed)
		markOutdated(choices, true) // it may have been restored from a backup
	}
	if err == nil && len(choices) == 0 {
		choices, name, err = r.resolveTyped(t, typed)
		markOutdated(choices, r.incomplete)
	}
	if err != nil || len(choices) > 0 {
		return choices, name, err
	}
	name, err = catalog.CleanName(trimLineEnd(typed))
	switch {
	case fileref.MeansCID(typed):
		_, err = fileref.Parse(typed)
	case err != nil:
	case r.incomplete:
		err = fmt.Errorf("cannot tell what %q is: %w; use the CID, or %s", name, ErrIncomplete, WaitOrAccept)
	default:
		err = fmt.Errorf("%w: nothing has the name %q%s", fileref.ErrNotFound, name, s.hint(t, name))
	}
	return nil, "", err
}

func markOutdated(choices []choice, mayBe bool) {
	for i := range choices {
		choices[i].mayBeOutdated = mayBe
	}
}

// resolveTyped goes by the first reading of some text that names anything.
func (r *resolver) resolveTyped(t *task.Task, typed string) (choices []choice, name string, err error) {
	for _, reading := range readings(typed) {
		spelt := elementsOf(reading)
		name, err = catalog.CleanName(reading)
		if err == nil {
			choices, err = r.resolve(t, name)
		} else {
			name, err = strings.Join(spelt, "/"), nil // a folder may have an entry that no name could spell
		}
		wasPutSo := slices.ContainsFunc(choices, func(c choice) bool { return c.top == name })
		if !wasPutSo && plainSpelling(reading) != reading {
			if exact := r.exactly(t, spelt); len(exact) > 0 {
				return exact, name, nil
			}
		}
		if err != nil || len(choices) > 0 {
			return choices, name, err
		}
	}
	return nil, "", nil
}

// exactly finds the entry of a folder that has the very bytes that were typed. Its
// twin in another normal form may have the name that those bytes are cleaned to.
func (r *resolver) exactly(t *task.Task, elements []string) []choice {
	if unsafePath(elements) {
		return nil
	}
	for split := len(elements) - 1; split > 0; split-- {
		folder, err := catalog.CleanName(strings.Join(elements[:split], "/"))
		if err != nil {
			continue
		}
		choices, _ := r.through(t, folder, strings.Join(elements[split:], "/")) // a folder out of reach fails the get that follows
		if len(choices) > 0 {
			return choices
		}
	}
	return nil
}

func unsafePath(elements []string) bool {
	return slices.ContainsFunc(elements, func(element string) bool { return tree.CheckName(element) != nil })
}

// resolve tries a name's own records, and then the folders around it, from the inside out.
func (r *resolver) resolve(t *task.Task, name string) ([]choice, error) {
	choices, err := r.direct(t, name)
	for folder := path.Dir(name); folder != "."; folder = path.Dir(folder) {
		if err != nil || len(choices) > 0 {
			break
		}
		choices, err = r.through(t, folder, name[len(folder)+1:])
	}
	return choices, err
}

// direct uses the name's own records. That of a folder's entry counts only while
// the folder's does, since entries follow a change in the background.
func (r *resolver) direct(t *task.Task, name string) (choices []choice, err error) {
	records, err := r.lookUp(t, name)
	for _, record := range records {
		c := choice{ref: fileref.Ref{Root: CID(record)}, content: CID(record), publisher: peer.ID(record.GetPublisher()), top: name, record: record}
		if InFolder(record) {
			c.top, c.ref = TopOf(record), fileref.Ref{Root: cidOf(record.GetRoot()), Path: strings.Split(string(record.GetPath()), "/")}
			tops, err := r.lookUp(t, c.top)
			if err != nil {
				return nil, err
			}
			i := slices.IndexFunc(tops, func(top *wire.Record) bool { return bytes.Equal(top.GetPublisher(), record.GetPublisher()) })
			removed := i < 0 && !r.incomplete
			replaced := i >= 0 && !bytes.Equal(tops[i].GetCid(), record.GetRoot())
			outdated := removed || replaced
			if outdated || unsafePath(c.ref.Path) {
				continue
			}
		}
		choices = append(choices, c)
	}
	return choices, err
}

// through looks inside the folders that were put under a name. That serves those
// that are not catalogued, or not yet.
func (r *resolver) through(t *task.Task, folder, rest string) (choices []choice, err error) {
	records, err := r.lookUp(t, folder)
	for _, record := range records {
		if InFolder(record) || !record.GetFolder() {
			continue
		}
		for _, spelling := range slices.Compact([]string{rest, norm.NFD.String(rest)}) {
			ref := fileref.Ref{Root: CID(record), Path: strings.Split(spelling, "/")}
			found, probeErr := r.probe(t, ref)
			if probeErr == nil {
				choices = append(choices, choice{ref: ref, content: found, publisher: peer.ID(record.GetPublisher()), top: folder})
				break
			}
			if !errors.Is(probeErr, fileref.ErrNoEntry) {
				err = probeErr
				break
			}
		}
	}
	if len(choices) > 0 {
		return choices, nil
	}
	return nil, err
}

func (r *resolver) probe(t *task.Task, ref fileref.Ref) (found cid.Cid, err error) {
	err = t.OnDiskContext(func(ctx context.Context) (err error) {
		found, err = r.cfg.Folders.Probe(ctx, ref)
		return err
	})
	return found, err
}

// lookUp returns a name's live records, this peer's own first.
func (r *resolver) lookUp(t *task.Task, name string) ([]*wire.Record, error) {
	if records, known := r.found[name]; known {
		return records, nil
	}
	var records []*wire.Record
	var listed *wire.Record // this peer's own, as the ring has it
	whole := !r.silent
	span := catalog.Named("", name)
	wantsMore := func() bool { return !span.Empty() && len(records) < maxPublishers }
	for !r.silent && wantsMore() {
		page, err := r.read(t, r.cfg.Ordered, catalog.Query{Span: span, Limit: maxPublishers})
		if err != nil {
			return nil, err
		}
		span, whole = page.Rest, whole && page.Whole
		r.silent = unanswered(page)
		for _, e := range page.Entries {
			if r.isOwn(e.GetRecord()) {
				listed = e.GetRecord()
			} else {
				records = append(records, e.GetRecord())
			}
		}
	}
	r.incomplete = r.incomplete || !whole
	own, err := r.latestOwn(t, name, listed, whole)
	if err != nil {
		return nil, err
	}
	if Live(own) {
		records = slices.Insert(records, 0, own)
	}
	r.found[name] = records
	return records, nil
}
