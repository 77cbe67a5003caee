package names

import (
	"hash/maphash"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"peerd/internal/fileref"
	"peerd/internal/text"
	"peerd/protocol/wire"
)

// plainSpelling returns the nearest text that a name can hold. Different paths may have the same.
func plainSpelling(path string) string { return norm.NFC.String(strings.ToValidUTF8(path, "\uFFFD")) }

// pathSet holds paths by their hashes, since a folder may have a million. A false
// match only costs an entry its plain spelling.
type pathSet struct {
	seed   maphash.Seed
	hashes map[uint64]bool
}

func newPathSet() pathSet { return pathSet{maphash.MakeSeed(), map[uint64]bool{}} }

func (s pathSet) add(path string) { s.hashes[maphash.String(s.seed, path)] = true }

func (s pathSet) has(path string) bool { return s.hashes[maphash.String(s.seed, path)] }

// respell gives distinct names, by path, to the entries of a folder whose paths
// cannot be names. taken has the paths of all entries, and is added to.
//
// An element gets its plain spelling if no sibling has that too. Otherwise it is
// written in ASCII with escapes, as caf\xe9 or e\u0301, and gets tildes at its end
// for as long as a sibling is called that.
func respell(unclean []Entry, taken pathSet) map[string]string {
	var paths []string
	twins := map[string]int{} // by the folder's path and the element's plain spelling
	for _, e := range unclean {
		folder, element := path.Split(e.Path)
		paths = append(paths, e.Path)
		twins[folder+plainSpelling(element)]++
	}
	slices.Sort(paths) // a folder comes before what is in it
	names := map[string]string{}
	for _, p := range paths {
		folder, element := path.Split(p)
		name := plainSpelling(element)
		contested := twins[folder+name] > 1 || taken.has(folder+name)
		if name != element && contested {
			quoted := strconv.QuoteToASCII(element)
			name = quoted[1 : len(quoted)-1]
			for taken.has(folder+name) || twins[folder+name] > 0 {
				name += "~"
			}
			taken.add(folder + name)
		}
		if renamed, ok := names[strings.TrimSuffix(folder, "/")]; ok {
			folder = renamed + "/"
		}
		names[p] = folder + name
	}
	return names
}

func trimLineEnd(pasted string) string { return strings.TrimRight(pasted, "\r\n") }

// readings lists what typed text may stand for, the likeliest first: itself, itself
// without the end of the line that it was pasted with, and that with its escapes
// undone. Two slashes in front put the last first; ls prints them where both are names.
func readings(typed string) []string {
	list := slices.Compact([]string{typed, trimLineEnd(typed)})
	raw, escaped := text.Unescape(trimLineEnd(typed))
	switch {
	case !escaped:
		return list
	case strings.HasPrefix(typed, "//"):
		return slices.Insert(list, 0, raw)
	}
	return append(list, raw)
}

// elementsOf splits a path as a name is split, but leaves its bytes alone.
func elementsOf(path string) []string {
	return slices.DeleteFunc(strings.Split(path, "/"), func(element string) bool { return element == "" || element == "." })
}

// RefOf returns what resolves to a record whose name reads as the CID of something
// else. For any other record it returns nothing, since its name will do.
func RefOf(r *wire.Record) string {
	ref, err := fileref.Parse(r.GetName())
	if err != nil {
		return ""
	}
	root := CID(r)
	if InFolder(r) {
		root = cidOf(r.GetRoot())
	}
	if ref.Root == root && strings.Join(ref.Path, "/") == string(r.GetPath()) {
		return ""
	}
	return "./" + r.GetName()
}
