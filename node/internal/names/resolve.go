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

	"peerd/internal/text"
	"peerd/internal/tree"
	"peerd/node/internal/content"
	"peerd/protocol/catalog"
	"peerd/protocol/wire"
	"peerd/store/dag"
)

// maxPublishers bounds the records of one name that are looked at.
const maxPublishers = 64

// choice is one thing that a name may mean.
type choice struct {
	ref       content.Ref
	content   cid.Cid
	publisher peer.ID
	top       string // the name that was put
	record    *wire.Record
}

// cleanRef reads a name that may have been pasted with its line's end.
func cleanRef(typed string) (string, error) {
	name, err := catalog.CleanName(strings.TrimRight(typed, "\r\n"))
	if err != nil && content.MeansCID(typed) {
		_, err = content.ParseRef(typed)
	}
	return name, err
}

// Resolve reads a CID or a name, with an optional path inside it. Whatever reads
// as a CID is one; "./" in front makes it a name.
func (s *Service) Resolve(ctx context.Context, typed string) (content.Ref, error) {
	if ref, err := content.ParseRef(typed); err == nil {
		return ref, nil
	}
	name, err := cleanRef(typed)
	if err != nil {
		return content.Ref{}, err
	}
	choices, err := s.choices(ctx, typed, name)
	if err != nil {
		return content.Ref{}, err
	}
	var distinct []choice
	for _, c := range choices {
		if !slices.ContainsFunc(distinct, func(d choice) bool { return d.content == c.content }) {
			distinct = append(distinct, c)
		}
	}
	if len(distinct) > 1 {
		return content.Ref{}, ambiguous(name, distinct)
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
	// silent is set once the ring has not answered in full.
	silent bool
}

// choices returns at least one choice, or an error that says why there is none.
func (s *Service) choices(ctx context.Context, typed, name string) ([]choice, error) {
	r := &resolver{Service: s, found: map[string][]*wire.Record{}}
	var choices []choice
	var err error
	if s.Stranded() { // its own names need no waiting
		own := &resolver{Service: s, found: map[string][]*wire.Record{}, silent: true}
		choices, err = own.resolve(ctx, name)
	}
	if err == nil && len(choices) == 0 {
		choices, err = r.resolve(ctx, name)
	}
	switch {
	case err != nil || len(choices) > 0:
		return choices, err
	case content.MeansCID(typed):
		_, err = content.ParseRef(typed)
		return nil, err
	case r.silent:
		return nil, fmt.Errorf("cannot tell what %q is: %w; try again when more peers are back, or use the CID", name, ErrIncomplete)
	}
	return nil, fmt.Errorf("%w: nothing has the name %q%s", content.ErrNotFound, name, s.hint(ctx, name))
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
		c := choice{content.Ref{Root: CID(record)}, CID(record), peer.ID(record.GetPublisher()), name, record}
		if inFolder(record) {
			c.top, c.ref = topOf(record), content.Ref{Root: cidOf(record.GetRoot()), Path: strings.Split(string(record.GetPath()), "/")}
			tops, err := r.lookUp(ctx, c.top)
			if err != nil {
				return nil, err
			}
			i := slices.IndexFunc(tops, func(top *wire.Record) bool { return bytes.Equal(top.GetPublisher(), record.GetPublisher()) })
			outdated := i < 0 && !r.silent || i >= 0 && !bytes.Equal(tops[i].GetCid(), record.GetRoot())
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
			ref := content.Ref{Root: CID(record), Path: strings.Split(spelling, "/")}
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

// lookUp returns a name's live records. For its own, this peer knows best.
func (r *resolver) lookUp(ctx context.Context, name string) ([]*wire.Record, error) {
	if records, known := r.found[name]; known {
		return records, nil
	}
	own, err := r.ledger.get(name)
	if err != nil {
		return nil, err
	}
	var records []*wire.Record
	if live(own.GetRecord()) {
		records = append(records, own.GetRecord())
	}
	for span := catalog.Named("", name); !span.Empty() && !r.silent && len(records) < maxPublishers; {
		page, err := r.read(ctx, r.Ordered, catalog.Query{Span: span, Limit: maxPublishers})
		if err != nil {
			return nil, err
		}
		span, r.silent = page.Rest, !page.Whole
		for _, e := range page.Entries {
			if own == nil || peer.ID(e.GetRecord().GetPublisher()) != r.content.Host.ID() {
				records = append(records, e.GetRecord())
			}
		}
	}
	r.found[name] = records
	return records, nil
}
