// Package fileref says what names a file: which CIDs can, how people write one
// with a path, and how following one fails. The store, the names and the fronts share it.
package fileref

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"peerd/internal/text"
	"peerd/internal/tree"
)

var (
	// ErrInvalid marks text that names no content.
	ErrInvalid = errors.New("not a valid CID")
	// ErrNotFound means that no peer that could be reached has a file, or all of it.
	ErrNotFound = errors.New("not found")
	// ErrMalformed marks blocks that do not form a file or a folder.
	ErrMalformed = errors.New("not a valid file or folder")
	// ErrNoEntry means that a path leads nowhere.
	ErrNoEntry = errors.New("no such entry")
)

// Check accepts the CIDs that can name part of a file.
func Check(c cid.Cid) error {
	p := c.Prefix()
	if p.Codec != cid.Raw && p.Codec != cid.DagProtobuf {
		return fmt.Errorf("%w: %s has codec 0x%x, and files use raw or dag-pb", ErrMalformed, c, p.Codec)
	}
	if p.MhType != multihash.SHA2_256 || p.MhLength != 32 {
		return fmt.Errorf("%w: %s is not hashed with SHA-256", ErrMalformed, c)
	}
	return nil
}

// Canonical gives content one name, whichever CID version it was asked for by.
func Canonical(c cid.Cid) cid.Cid { return cid.NewCidV1(c.Type(), c.Hash()) }

// Ref names a file, or something inside a folder.
type Ref struct {
	Root cid.Cid // always a CIDv1
	Path []string
	// If it was asked for by a name, Label is the last element of that, and
	// RootName the name under which Root was put.
	Label, RootName string
	// MayBeOutdated is set if that name may have a later version, on peers that did not answer.
	MayBeOutdated bool
}

// urlPrefix matches what stands before the CID in a link.
var urlPrefix = regexp.MustCompile(`^(?i:ipfs://(ipfs/)?|https?://[^/]+/ipfs/)`)

// cidStart matches text that begins as a CID or a link to one does.
var cidStart = regexp.MustCompile(`^((?i:ipfs://|https?://|baf[ky][a-z0-9]{4,}(/|$))|/ipfs/|Qm[A-Za-z0-9]{16,}(/|$))`)

// MeansCID reports whether text that [Parse] refuses is a damaged CID rather than a name.
func MeansCID(pasted string) bool { return cidStart.MatchString(text.Word(pasted)) }

// Parse reads CID[/path] as people paste it: padded, quoted, broken across
// lines, or as a link. Names in the path may hold any byte, so blanks and
// quotes at their end are dropped only if the text began with some.
func Parse(pasted string) (Ref, error) {
	wrapping := func(r rune) bool { return text.IsBlank(r) || text.IsQuote(r) }
	s := strings.TrimLeftFunc(pasted, wrapping)
	if s != pasted {
		s = strings.TrimRightFunc(s, wrapping)
	}
	s = strings.TrimPrefix(strings.TrimRight(s, "\r\n"), "/ipfs/")
	prefix := urlPrefix.FindString(s)
	s = s[len(prefix):]
	if prefix != "" {
		s, _, _ = strings.Cut(s, "?")
	}
	word, path, _ := strings.Cut(s, "/")
	root, err := cid.Decode(text.Word(word))
	if err != nil {
		return Ref{}, fmt.Errorf("%q is %w; copy all of what `peerctl put` printed", word, ErrInvalid)
	}
	if err := Check(root); err != nil {
		return Ref{}, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	ref := Ref{Root: Canonical(root)}
	for name := range strings.SplitSeq(path, "/") {
		if unescaped, err := url.PathUnescape(name); prefix != "" && err == nil {
			name = unescaped
		}
		switch {
		case name == "", name == ".":
		case tree.CheckName(name) != nil:
			return Ref{}, fmt.Errorf("%w and path: no folder has an entry called %.100q", ErrInvalid, name)
		default:
			ref.Path = append(ref.Path, name)
		}
	}
	return ref, nil
}

// Name is what a copy on disk is called unless the user says otherwise.
func (r Ref) Name() string {
	if len(r.Path) > 0 {
		return r.Path[len(r.Path)-1]
	}
	return cmp.Or(r.Label, r.Root.String())
}
