package words

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/unicode/norm"
	"golang.org/x/text/width"
	"pgregory.net/rapid"

	"peerd/internal/lab/testkit"
)

func finds(query, text string) bool {
	has := Of(text)
	lacks := func(word string) bool { return !slices.Contains(has, word) }
	terms := Terms(query)
	return len(terms) > 0 && !slices.ContainsFunc(terms, func(t Term) bool {
		return lacks(t.Word) && (len(t.Parts) == 0 || slices.ContainsFunc(t.Parts, lacks))
	})
}

func TestOf(t *testing.T) {
	for text, want := range map[string]string{
		"trips/Holiday_2026-07.final.MP4": "trips holiday 2026 07 final mp 4",
		"myHTTPServer2go":                 "my http server myhttpserver 2 go",
		"URLs and PDFsOld":                "urls and pdfs old pdfsold",
		"Crème Brûlée, Straße, Łódź":      "creme brulee strasse lodz",
		"ＡＢＣ１２３ ﬁle":                      "abc 123 file",
		"東京の写真2026":                       "東 京 の 写 真 東京 京の の写 写真 2026",
		"ﾃﾞｰﾀ":                            "デ ー タ デー ータ",
		"hy\u00adphen zero\u200bwidth":    "hyphen zero width",
		"party🎉🎉 a\xffb":                  "party 🎉 🎉 a b",
		"... -_/":                         "",
	} {
		if got := strings.Join(Of(text), " "); got != want {
			t.Errorf("%q gives %q, not %q", text, got, want)
		}
	}
}

func TestWhatAQueryFinds(t *testing.T) {
	for _, c := range []struct {
		query, text string
		found       bool
	}{
		{"iphone", "iPhone backup", true}, {"iPhone", "IPHONE", true}, {"holidayPhotos", "photos of the holiday", true},
		{"amd64", "rewriteAMD64.go", true}, {"ipv6", "IPv6.txt", true}, {"holi", "holiday", false},
		{"istanbul", "İSTANBUL", true}, {"ISIK", "ışık", true}, {"οδος", "ΟΔΌΣ", true}, {"елка", "Ёлка", true},
		{"tieng viet", "Tiếng Việt", true}, {"كتاب", "كِتَـاب", true}, {"שלום", "שָׁלוֹם", true},
		{"写真", "東京の写真.jpg", true}, {"猫", "黒猫の写真", true}, {"京都", "東京の都", false},
		{"ガス", "カス", false}, {"ｶﾞｽ", "ガス料金", true}, {"葛城", "葛\U000e0100城", true},
		{"사진", "여행사진을", true}, {"ไทย", "ภาษาไทยง่าย", true},
		{"किताब", "मेरी किताब", true}, {"कताब", "किताब", false}, {"❤", "I ❤\ufe0f you", true},
	} {
		if finds(c.query, c.text) != c.found {
			t.Errorf("%q in %q: found is not %v", c.query, c.text, c.found)
		}
	}
}

func TestCaseWidthAndFormNeverDecideAMatch(t *testing.T) {
	alphabet := []rune("abcsXYZSéÉñÅøßΣσςжЖ0189 _-./東京がパー한글")
	testkit.Property(t, 500, func(t *rapid.T) {
		text := "a" + rapid.StringOfN(rapid.RuneFrom(alphabet), 0, 20, -1).Draw(t, "text")
		for _, other := range []string{strings.ToUpper(text), strings.ToLower(text), norm.NFD.String(text), width.Widen.String(text)} {
			if !finds(other, text) || !finds(text, other) {
				t.Fatalf("%q and %q do not find each other", text, other)
			}
		}
	})
}

func FuzzATextFindsItself(f *testing.F) {
	for _, text := range []string{"myHTTPServer2.go", "東京の写真", "e\u0301\u200d\xff", "\u0600a ㈱ ﷺ"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if list := Of(text); slices.Contains(list, "") || len(list) > 0 != finds(text, text) {
			t.Errorf("%q gives %q and %q", text, list, Terms(text))
		}
	})
}

func BenchmarkOf(b *testing.B) {
	for b.Loop() {
		Of("go/src/cmd/compile/internal/ssa/rewriteAMD64.go")
	}
}
