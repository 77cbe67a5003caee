package names

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
	"peerd/protocol/catalog"
)

func TestTheEntriesOfAnyFolderGetDistinctCleanNames(t *testing.T) {
	element := rapid.SampledFrom([]string{"a", "\u00e9", "e\u0301", `e\u0301`, `e\u0301~`, "\xe9", "\xe8", `\xe9`, "\uFFFD", "\u212b", "A\u030a"})
	testkit.Property(t, 300, func(rt *rapid.T) {
		all, taken := map[string]bool{}, newPathSet()
		var unclean []Entry
		for _, elements := range rapid.SliceOfN(rapid.SliceOfN(element, 1, 3), 1, 30).Draw(rt, "paths") {
			for depth := range elements {
				path := strings.Join(elements[:depth+1], "/")
				if !all[path] && plainSpelling(path) != path {
					unclean = append(unclean, Entry{Path: path})
				}
				all[path] = true
				taken.add(path)
			}
		}
		respelt, owners := respell(unclean, taken), map[string]string{}
		for path := range all {
			name, ok := respelt[path]
			if !ok {
				name = path
			}
			if clean, err := catalog.CleanName(name); err != nil || clean != name || owners[name] != "" {
				rt.Fatalf("%+q is named %+q, which is unclean or the name of %+q", path, name, owners[name])
			}
			owners[name] = path
		}
	})
}
