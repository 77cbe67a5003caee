package e2e

import (
	"cmp"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/cluster"
	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

func foundNames(o outcome) (list []string) {
	for _, object := range o.objects("name", "cid", "size") {
		list = append(list, fmt.Sprint(object["name"]))
	}
	return list
}

// awaitSearchable waits until the folders that a peer has put are catalogued.
func awaitSearchable(t testing.TB, p *cluster.Peer) {
	t.Helper()
	testkit.Check(t, cluster.Await(t.Context(), func() error {
		if r := status(t, p).Ring; r.Cataloguing+r.Unlisted > 0 {
			return fmt.Errorf("%+v", r)
		}
		return nil
	}))
}

func TestSearchAsAUser(t *testing.T) {
	peers := network(t, 3).Peers
	files := map[string]string{"Holiday_2026.JPG": "jpeg", "東京の写真.png": "png", "notes/holidayPlan.txt": strings.Repeat("x", 2000), "odd\x1b[31m holiday": "!"}
	for i := range 55 {
		files[fmt.Sprintf("scans/page%d.pdf", i)] = "pdf"
	}
	folder := testkit.Folder(t, files)
	put(t, peers[0], folder, "--name", "trips", "--tag", "Été")
	awaitSearchable(t, peers[0])
	search := func(args ...string) outcome { return ctl(t, peers[2], append([]string{"search"}, args...)...) }

	for args, want := range map[string]string{
		"holiday 2026":                      "trips/Holiday_2026.JPG",
		"ete 写真":                            "trips/東京の写真.png",
		"--any plan 2026 nothing":           "trips/Holiday_2026.JPG|trips/notes/holidayPlan.txt",
		"holiday --min-size 1KiB":           "trips/notes/holidayPlan.txt",
		"trips --ext jpg,png --max-size 3B": "trips/東京の写真.png",
		"nothing":                           "",
	} {
		if got := foundNames(search(append(strings.Fields(args), "--json")...).want(0)); strings.Join(got, "|") != want {
			t.Errorf("%s gives %q", args, got)
		}
	}
	if top, all := foundNames(search("page", "--json").want(0, "5 more")), foundNames(search("page", "--json", "--limit", "0").want(0)); len(all) != 55 || !slices.Equal(top, all[:50]) {
		t.Errorf("%q are not the first 50 of %q", top, all)
	}
	if table := search("holiday").want(0).stdout; strings.Contains(table, "\x1b") || strings.Count(table, "\n") != 4 {
		t.Errorf("%q", table)
	}
	found := search("plan", "--json").want(0).objects("name", "cid")[0]
	for _, field := range []string{"cid", "name"} {
		get(t, peers[1], fmt.Sprint(found[field]), filepath.Join(folder, "notes", "holidayPlan.txt"))
	}

	search("nothing").want(0, "no names found")
	search().want(2, "at least one word")
	search("").want(2, "no words")
	search(strings.Repeat("long ", 300)).want(2, "too long")
	search("a", "--limit", "-1").want(2, "--limit")
	search("a", "--max-size", "big").want(2, "--max-size", "not a size")
	search("a", "--min-size", "2MB", "--max-size", "1MB").want(2, "least size")
}

func TestSearchOutlivesTheHomeAndAnotherPeer(t *testing.T) {
	t.Parallel()
	c := network(t, 6)
	put(t, c.Peers[0], testkit.File(t, 1, 10), "--name", "holiday.jpg")
	load := func(p *cluster.Peer, series string) float64 { return testkit.Metric(t, p.Status.HTTP, series) }
	var holders, others []*cluster.Peer
	testkit.Eventually(t, func() error { // two words, each on three peers
		sum := 0.0
		for _, p := range c.Peers {
			sum += load(p, "peerd_index_entries_kept")
		}
		if sum != 6 {
			return fmt.Errorf("%v entries are kept", sum)
		}
		return nil
	})
	ctl(t, c.Peers[0], "search", "holiday").want(0)
	for _, p := range c.Peers {
		if load(p, "peerd_index_entries_kept") > 0 {
			holders = append(holders, p)
		}
	}
	const answered = `peerd_index_queries_total{role="answered"}`
	slices.SortStableFunc(holders, func(a, b *cluster.Peer) int { return cmp.Compare(load(b, answered), load(a, answered)) })
	holders[0].Kill()
	holders[1].Kill()
	others = slices.DeleteFunc(slices.Clone(c.Peers), func(p *cluster.Peer) bool { return !p.Running() })
	for _, p := range others {
		if got := foundNames(ctl(t, p, "search", "holiday", "--json").want(0)); len(got) != 1 {
			t.Errorf("%s finds %q", p.Name, got)
		}
	}
}

func TestSearchSaysWhenItMayBeIncomplete(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first := add(t, c)
	word := invite(t, first)
	first.Kill()
	ctl(t, add(t, c, "--join", word), "search", "holiday").want(6, "may be incomplete")
}

// wordsOfASCII splits a name by other means than the index does.
func wordsOfASCII(name string) (list []string) {
	for _, run := range letterOrDigitRuns.FindAllString(name, -1) {
		parted := acronymEnd.ReplaceAllString(lowerThenUpper.ReplaceAllString(run, "$1 $2"), "$1 $2")
		list = append(list, strings.Fields(strings.ToLower(run+" "+parted))...)
	}
	return list
}

var (
	letterOrDigitRuns = regexp.MustCompile(`[\pL]+|[0-9]+`)
	lowerThenUpper    = regexp.MustCompile(`([a-z])([A-Z])`)
	acronymEnd        = regexp.MustCompile(`([A-Z])([A-Z](?:[a-rt-z]|s[a-z]))`)
)

// It takes the tree below go/ unless PEERD_LONG is set.
func TestSearchOfGoSourceEqualsAScan(t *testing.T) {
	top, peers := filepath.Join(goSource(t), "go"), 4
	if testkit.Long() {
		top, peers = goSource(t), 8
	}
	c := network(t, peers)
	put(t, c.Peers[0], top, "--name", "tree")
	var names []string
	words := map[string][]string{}
	testkit.Check(t, filepath.WalkDir(top, func(path string, _ fs.DirEntry, err error) error {
		name := "tree" + filepath.ToSlash(strings.TrimPrefix(path, top))
		names, words[name] = append(names, name), wordsOfASCII(strings.ReplaceAll(name, "Þ", "Th"))
		return err
	}))
	slices.Sort(names)
	awaitSearchable(t, c.Peers[0])

	rng, matches := rand.New(rand.NewPCG(1, 6)), 0
	for range 200 {
		var query []string
		for from := words[names[rng.IntN(len(names))]]; len(query) == 0 || len(query) < 4 && rng.IntN(2) == 0; {
			if rng.IntN(5) == 0 {
				from = words[names[rng.IntN(len(names))]]
			}
			query = append(query, from[len(from)-1-rng.IntN(1+rng.IntN(len(from)))]) // mostly from the end, where words are rarer
		}
		opts := control.SearchOptions{Any: rng.IntN(5) == 0}
		want := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
			has := func(word string) bool { return slices.Contains(words[name], word) }
			return !slices.ContainsFunc(query, has) || !opts.Any && slices.ContainsFunc(query, func(word string) bool { return !has(word) })
		})
		result, err := c.Peers[rng.IntN(peers)].Client.Search(t.Context(), strings.Join(query, " "), opts)
		testkit.Check(t, err)
		var got []string
		for _, e := range result.Entries {
			got = append(got, e.Name)
		}
		if slices.Sort(got); !result.Whole || result.Total != len(want) || !slices.Equal(got, want) {
			t.Fatalf("%q, %+v: %d names of %d, whole: %v; a scan gives %d", query, opts, len(got), result.Total, result.Whole, len(want))
		}
		matches += len(want)
	}
	t.Logf("200 queries over %d names had %d matches", len(names), matches)
}
