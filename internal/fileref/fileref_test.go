package fileref

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"peerd/internal/tree"
)

const emptyFolder = "bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354"

func TestParse(t *testing.T) {
	for pasted, path := range map[string][]string{
		" CID \r\n": nil, `"CID"`: nil, "ipfs://CID": nil, "/ipfs/CID/": nil, "“ipfs://CID/a”": {"a"},
		emptyFolder[:30] + "\n " + emptyFolder[30:]: nil, strings.ToUpper(emptyFolder): nil,
		"QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn": nil,
		"https://example.org/ipfs/CID/a%20b?download=1":  {"a b"},
		"CID//a/./it's %20 ":                             {"a", "it's %20 "},
	} {
		ref, err := Parse(strings.Replace(pasted, "CID", emptyFolder, 1))
		if err != nil || ref.Root.String() != emptyFolder || !slices.Equal(ref.Path, path) {
			t.Errorf("%q: got %v, %v", pasted, ref, err)
		}
	}
	for _, bad := range []string{"", emptyFolder[:50], emptyFolder + "/../x", "bafkqaaa"} {
		if _, err := Parse(bad); !errors.Is(err, ErrInvalid) {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}

func FuzzARefNeverNamesAnOutputElsewhere(f *testing.F) {
	f.Add("ipfs://" + emptyFolder + "/%2e%2e%2fx")
	f.Fuzz(func(t *testing.T, pasted string) {
		if ref, err := Parse(pasted); err == nil && tree.CheckName(ref.Name()) != nil {
			t.Fatalf("%q is to be called %q", pasted, ref.Name())
		}
	})
}
