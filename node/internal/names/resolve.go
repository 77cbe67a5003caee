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
	"peerd/internal/text"
	"peerd/internal/tree"
	"peerd/protocol/catalog"
	"peerd/protocol/ring"
	"peerd/protocol/wire"
	"peerd/store/dag"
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
}

// Resolve reads a CID or a name, with an optional path inside it. Whatever reads
// as a CID is one; "./" in front makes it a name.
func (s *Service) Resolve(ctx context.Context, typed string) (fileref.Ref, error) {
	if ref, err := fileref.Parse(typed); err == nil {
		return ref, nil
	}
	choices, name, err := s.choices(ctx, typed)
	if err != nil {
		return fileref.Ref{}, err
	}
	var distinct []choice
	for _, c := range choices {
		if !slices.ContainsFunc(distinct, func(d choice) bool { return d.content == c.content }) {
			distinct = append(distinct, c)
		}
	}
	if len(distinct) > 1 {
		return fileref.Ref{}, ambiguous(name, distinct)
	}
	ref := choices[0].ref
	ref.Label = path.Base(name)
	s.content.Activity.Called(ref.Root, choices[0].top)
	return ref, nil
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
func (s *Service) choices(ctx context.Context, typed string) (choices []choice, name string, err error) {
	r := &resolver{Service: s, found: map[string][]*wire.Record{}}
	if s.staysStranded(ctx) { // its own names need no waiting
		own := &resolver{Service: s, found: map[string][]*wire.Record{}, silent: true, incomplete: true}
		choices, name, err = own.resolveTyped(ctx, typed)
	}
	if err == nil && len(choices) == 0 {
		choices, name, err = r.resolveTyped(ctx, typed)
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
		err = fmt.Errorf("%w: nothing has the name %q%s", fileref.ErrNotFound, name, s.hint(ctx, name))
	}
	return nil, "", err
}

// resolveTyped goes by the first reading of some text that names anything.
func (r *resolver) resolveTyped(ctx context.Context, typed string) (choices []choice, name string, err error) {
	for _, reading := range readings(typed) {
		spelt := elementsOf(reading)
		name, err = catalog.CleanName(reading)
		if err == nil {
			choices, err = r.resolve(ctx, name)
		} else {
			name, err = strings.Join(spelt, "/"), nil // a folder may have an entry that no name could spell
		}
		wasPutSo := slices.ContainsFunc(choices, func(c choice) bool { return c.top == name })
		if !wasPutSo && plainSpelling(reading) != reading {
			if exact := r.exactly(ctx, spelt); len(exact) > 0 {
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
func (r *resolver) exactly(ctx context.Context, elements []string) []choice {
	if slices.ContainsFunc(elements, func(element string) bool { return tree.CheckName(element) != nil }) {
		return nil
	}
	for split := len(elements) - 1; split > 0; split-- {
		folder, err := catalog.CleanName(strings.Join(elements[:split], "/"))
		if err != nil {
			continue
		}
		choices, _ := r.through(ctx, folder, strings.Join(elements[split:], "/")) // a folder out of reach fails the get that follows
		if len(choices) > 0 {
			return choices
		}
	}
	return nil
}

func (r *resolver) resolve(ctx context.Context, name string) ([]choice, error) {
	choices, err := r.direct(ctx, name)
	for folder := path.Dir(name); err == nil && len(choices) == 0 && folder != "."; folder = path.Dir(folder) {
		choices, err = r.through(ctx, folder, name[len(folder)+1:])
	}
	return choices, err
}

// direct uses the name's own records. That of a folder's entry counts only while
// the folder's does, since entries follow a change in the background.
func (r *resolver) direct(ctx context.Context, name string) (choices []choice, err error) {
	records, err := r.lookUp(ctx, name)
	for _, record := range records {
		c := choice{fileref.Ref{Root: CID(record)}, CID(record), peer.ID(record.GetPublisher()), name, record}
		if inFolder(record) {
			c.top, c.ref = topOf(record), fileref.Ref{Root: cidOf(record.GetRoot()), Path: strings.Split(string(record.GetPath()), "/")}
			tops, err := r.lookUp(ctx, c.top)
			if err != nil {
				return nil, err
			}
			i := slices.IndexFunc(tops, func(top *wire.Record) bool { return bytes.Equal(top.GetPublisher(), record.GetPublisher()) })
			outdated := i < 0 && !r.incomplete || i >= 0 && !bytes.Equal(tops[i].GetCid(), record.GetRoot())
			if outdated || slices.ContainsFunc(c.ref.Path, func(element string) bool { return tree.CheckName(element) != nil }) {
				continue
			}
		}
		choices = append(choices, c)
	}
	return choices, err
}

// through looks inside the folders that were put under a name. That serves those
// that are not catalogued, or not yet.
func (r *resolver) through(ctx context.Context, folder, rest string) (choices []choice, err error) {
	records, err := r.lookUp(ctx, folder)
	for _, record := range records {
		if inFolder(record) || !record.GetFolder() {
			continue
		}
		for _, spelling := range slices.Compact([]string{rest, norm.NFD.String(rest)}) {
			ref := fileref.Ref{Root: CID(record), Path: strings.Split(spelling, "/")}
			found, probeErr := r.content.Probe(ctx, ref)
			if probeErr == nil {
				choices = append(choices, choice{ref, found, peer.ID(record.GetPublisher()), folder, nil})
				break
			} else if !errors.Is(probeErr, dag.ErrNoEntry) {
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

// lookUp returns a name's live records, this peer's own first.
func (r *resolver) lookUp(ctx context.Context, name string) ([]*wire.Record, error) {
	if records, known := r.found[name]; known {
		return records, nil
	}
	var records []*wire.Record
	var listed *wire.Record // this peer's own, as the ring has it
	whole := !r.silent
	for span := catalog.Named("", name); !span.Empty() && !r.silent && len(records) < maxPublishers; {
		page, err := r.read(ctx, r.Ordered, catalog.Query{Span: span, Limit: maxPublishers})
		if err != nil {
			return nil, err
		}
		span, whole = page.Rest, whole && page.Whole
		r.silent = !page.Whole && page.Rest == (ring.Span{})
		for _, e := range page.Entries {
			if r.isOwn(e.GetRecord()) {
				listed = e.GetRecord()
			} else {
				records = append(records, e.GetRecord())
			}
		}
	}
	r.incomplete = r.incomplete || !whole
	own, err := r.latestOwn(ctx, name, listed, whole)
	if err != nil {
		return nil, err
	}
	if live(own) {
		records = slices.Insert(records, 0, own)
	}
	r.found[name] = records
	return records, nil
}
