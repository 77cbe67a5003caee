package content

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/ipfs/go-cid"

	"peerd/internal/text"
	"peerd/internal/tree"
	"peerd/store/dag"
)

// ErrBadRef marks text that names no content.
var ErrBadRef = errors.New("not a valid CID")

// Ref names a file, or something inside a folder.
type Ref struct {
	Root cid.Cid // always a CIDv1
	Path []string
	// Label is the last element of the name that it was asked for by, if any.
	Label string
}

// urlPrefix matches what stands before the CID in a link.
var urlPrefix = regexp.MustCompile(`^(?i:ipfs://(ipfs/)?|https?://[^/]+/ipfs/)`)

// cidStart matches text that begins as a CID or a link to one does.
var cidStart = regexp.MustCompile(`^((?i:ipfs://|https?://|baf[ky][a-z0-9]{4,}(/|$))|/ipfs/|Qm[A-Za-z0-9]{16,}(/|$))`)

// MeansCID reports whether text that [ParseRef] refuses is a damaged CID rather than a name.
func MeansCID(pasted string) bool { return cidStart.MatchString(text.Word(pasted)) }

// ParseRef reads CID[/path] as people paste it: padded, quoted, broken across
// lines, or as a link. Names in the path may hold any byte, so blanks and
// quotes at their end are dropped only if the text began with some.
func ParseRef(pasted string) (Ref, error) {
	wrapping := func(r rune) bool { return text.IsBlank(r) || text.IsQuote(r) }
	s := strings.TrimLeftFunc(pasted, wrapping)
	if s != pasted {
		s = strings.TrimRightFunc(s, wrapping)
	}
	s = strings.TrimPrefix(strings.TrimRight(s, "\r\n"), "/ipfs/")
	prefix := urlPrefix.FindString(s)
	if s = s[len(prefix):]; prefix != "" {
		s, _, _ = strings.Cut(s, "?")
	}
	word, path, _ := strings.Cut(s, "/")
	root, err := cid.Decode(text.Word(word))
	if err != nil {
		return Ref{}, fmt.Errorf("%q is %w; copy all of what `peerctl put` printed", word, ErrBadRef)
	}
	if err := dag.Check(root); err != nil {
		return Ref{}, fmt.Errorf("%w: %w", ErrBadRef, err)
	}
	ref := Ref{Root: canonical(root)}
	for name := range strings.SplitSeq(path, "/") {
		if unescaped, err := url.PathUnescape(name); prefix != "" && err == nil {
			name = unescaped
		}
		switch {
		case name == "", name == ".":
		case tree.CheckName(name) != nil:
			return Ref{}, fmt.Errorf("%w and path: no folder has an entry called %.100q", ErrBadRef, name)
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
