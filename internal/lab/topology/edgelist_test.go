package topology

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

// savedForms all describe a line of three peers.
var savedForms = map[string]string{
	"spaces":             "0 1\n 1   2 ",
	"tabs and comments":  "# Nodes: 3\n% directed\n0\t\t1 // first\n\n1\t2\n",
	"a header and CRLF":  "from,to\r\n0,1\r\n1,2\r\n",
	"a title":            "Links of 2002\n\n\"a\";\"b\"\n\"0\";\"1\"\n;\n1;2;\n",
	"a byte-order mark":  "\ufeff0,1\n1,2",
	"UTF-16":             "\xff\xfe0\x00 \x001\x00\n\x001\x00 \x002\x00",
	"gaps":               "10 500\n500 18446744073709551615",
	"repeats and loops":  "0 1\n1 0\n0 1\n2 2\n7 7\n2 1",
	"weights":            "0 1 0.5\n1 2 {}\n",
	"named columns":      "weight,Target,Source\n9,1,0\n8,2,1",
	"a data frame":       ",a,b\n0,5.0,6.0\n1,6.0,7.0",
	"a frame with tabs":  "\ta\tb\n0\t5\t6\n1\t6\t7",
	"indented":           "\t0\t1\n\t\t1\t2\n\t0 1",
	"a missing weight":   "from\tto\tweight\n0\t1\t\n1\t2\t9",
	"an empty column":    ",,0,1\n,,1,2",
	"two files together": "from|to\n0|1\nfrom|to\n1|2",
}

func TestAnEdgeListIsReadAsPeopleSaveIt(t *testing.T) {
	for name, content := range savedForms {
		if g, err := ParseEdgeList([]byte(content)); err != nil || !reflect.DeepEqual(g, Line(3)) {
			t.Errorf("%s: got %v, %v", name, g, err)
		}
	}
}

func TestABadLineIsReportedWithItsNumber(t *testing.T) {
	for content, want := range map[string]string{
		"# c\r\n0 1\r\n\r\n2\r\n": `line 4 ("2"): a link needs two peer numbers`,
		"0 1\n1 x":                `line 2 ("1 x"): "x" is not a peer number`,
		"0 l\n1 2":                `line 1 ("0 l"): "l" is not`,
		"0 1\nfoo bar":            `line 2 ("foo bar"): "foo" is not`,
		"0,1\n#N/A,2":             `line 2 ("#N/A,2"): "#N/A" is not`,
		"0\t1\t9\n1\t\t9":         `line 2 ("1\t\t9"): a link needs two`,
		"a\tb\tc\n\t1\t9":         `line 2 ("1\t9"): a link needs two`,
		"a,b,c\n,1,9":             `line 2 (",1,9"): a link needs two`,
		"from to\n1 5 6":          "the first may be a row number",
		"0 -1":                    `"-1" is not`,
		"0 1.5":                   `"1.5" is not`,
		"0,1\n1,2,345":            "line 2 (\"1,2,345\"): it has 3 columns",
		"0 1\n1 \xe9":             "line 2 is not UTF-8",
		"\x1f\x8b\x08\x00":        "not a text file",
		"from to\n3 3":            "no links",
		"":                        "no links",
	} {
		if _, err := ParseEdgeList([]byte(content)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
}

func TestAWrittenGraphIsReadBack(t *testing.T) {
	testkit.Property(t, 100, func(t *rapid.T) {
		g := generate(t, "glp", rapid.IntRange(2, 40).Draw(t, "peers"), rapid.Uint64().Draw(t, "seed"))
		separator := rapid.SampledFrom([]string{" ", "\t", ",", ", ", ";"}).Draw(t, "separator")
		end, gap := rapid.SampledFrom([]string{"\n", "\r\n", "\r", " # note\n\n"}).Draw(t, "end"), rapid.IntRange(1, 1e6).Draw(t, "gap")
		var content strings.Builder
		for _, link := range rapid.Permutation(slices.Repeat(g.Links(), 2)).Draw(t, "links") {
			fmt.Fprint(&content, link[1]*gap, separator, link[0]*gap, end)
		}
		for _, neighbours := range g {
			slices.Sort(neighbours)
		}
		if got, err := ParseEdgeList([]byte(content.String())); err != nil || !reflect.DeepEqual(got, g) {
			t.Fatalf("got %v, %v", got, err)
		}
	})
}

func TestTheGnutellaCrawlIsRead(t *testing.T) {
	g, err := ParseEdgeList(testkit.Gnutella(t))
	testkit.Check(t, err)
	if len(g) != 10876 || len(g.Links()) != 39994 || g.Parts() != 1 {
		t.Errorf("%d peers and %d links", len(g), len(g.Links()))
	}
}

func FuzzEdgeList(f *testing.F) {
	for _, content := range savedForms {
		f.Add([]byte(content))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		g, err := ParseEdgeList(raw)
		if err == nil && (len(g) < 2 || !isSimple(g) || slices.ContainsFunc(g, func(n []int) bool { return len(n) == 0 })) {
			t.Errorf("got %v", g)
		}
	})
}
