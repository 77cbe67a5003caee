package doccheck

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	fencedCode = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	inlineCode = regexp.MustCompile("`[^`\n]*`")
	link       = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading    = regexp.MustCompile(`(?m)^#+ +(.*)$`)
	notInSlug  = regexp.MustCompile(`[^\pL\pN _-]`)
	// namedPage leaves out other files, since examples have paths such as CID/docs/manual.pdf.
	namedPage = regexp.MustCompile(`\bdocs/[\w/-]+\.md(#[\w-]+)?`)
)

// unsearched holds git's folder, what builds and testbeds leave in a clone, and
// this package, whose examples are broken on purpose.
var unsearched = []string{".git", "bin", "dist", "_artifacts", "peerd-testbed", "doccheck"}

// codeExtensions are those of the files that may name a page.
var codeExtensions = []string{".go", ".proto", ".yml", ".json", ".js", ".html", ".toml", ".service"}

// anchors returns those that a page's headings get on the usual hosts.
func anchors(page string) (all []string) {
	seen := map[string]int{}
	for _, match := range heading.FindAllStringSubmatch(fencedCode.ReplaceAllString(page, ""), -1) {
		slug := strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		anchor := slug
		if seen[slug] > 0 {
			anchor = fmt.Sprintf("%s-%d", slug, seen[slug])
		}
		seen[slug]++
		all = append(all, anchor)
	}
	return all
}

// reference is a mention of a file, or of an anchor in one. Paths start at the repository's root.
type reference struct{ from, to, anchor string }

func (r reference) String() string {
	return strings.TrimSuffix(r.from+" -> "+r.to+"#"+r.anchor, "#")
}

// linksIn returns the relative links of a Markdown file.
func linksIn(name, page string) (found []reference) {
	prose := inlineCode.ReplaceAllString(fencedCode.ReplaceAllString(page, ""), "")
	for _, match := range link.FindAllStringSubmatch(prose, -1) {
		file, anchor, _ := strings.Cut(match[1], "#")
		switch {
		case strings.Contains(file, ":"): // a URL
		case file == "":
			found = append(found, reference{name, name, anchor})
		default:
			found = append(found, reference{name, path.Join(path.Dir(name), file), anchor})
		}
	}
	return found
}

func pagesNamedIn(name, code string) (found []reference) {
	for _, match := range namedPage.FindAllString(code, -1) {
		file, anchor, _ := strings.Cut(match, "#")
		found = append(found, reference{name, file, anchor})
	}
	return found
}

func references(t *testing.T, repo fs.FS) (all []reference) {
	t.Helper()
	err := fs.WalkDir(repo, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && slices.Contains(unsearched, entry.Name()) {
			return fs.SkipDir
		}
		find := pagesNamedIn
		if path.Ext(name) == ".md" {
			find = linksIn
		} else if !slices.Contains(codeExtensions, path.Ext(name)) {
			return nil
		}
		content, err := fs.ReadFile(repo, name)
		all = append(all, find(name, string(content))...)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return all
}

func (r reference) exists(repo fs.FS) bool {
	if r.anchor == "" {
		_, err := fs.Stat(repo, r.to)
		return err == nil
	}
	page, err := fs.ReadFile(repo, r.to)
	return err == nil && slices.Contains(anchors(string(page)), r.anchor)
}

func broken(t *testing.T, repo fs.FS) (found []string) {
	t.Helper()
	for _, r := range references(t, repo) {
		if !r.exists(repo) {
			found = append(found, r.String())
		}
	}
	return found
}

func TestEveryLinkAndNamedPageExists(t *testing.T) {
	for _, r := range broken(t, os.DirFS("../../..")) {
		t.Errorf("leads nowhere: %s", r)
	}
}

func TestTheReadmeLinksToEveryPage(t *testing.T) {
	repo := os.DirFS("../../..")
	readme, err := fs.ReadFile(repo, "README.md")
	if err != nil {
		t.Fatal(err)
	}
	pages, err := fs.Glob(repo, "docs/*/*.md")
	if err != nil || len(pages) == 0 {
		t.Fatalf("found no pages: %v", err)
	}
	links := linksIn("README.md", string(readme))
	for _, page := range pages {
		if !slices.ContainsFunc(links, func(r reference) bool { return r.to == page }) {
			t.Errorf("README.md has no link to %s", page)
		}
	}
}

func TestBrokenReferencesAreFound(t *testing.T) {
	file := func(lines ...string) *fstest.MapFile {
		return &fstest.MapFile{Data: []byte(strings.Join(lines, "\n"))}
	}
	repo := fstest.MapFS{
		"docs/a.md": file("# Use `--recover`, once", "## Twice", "## Twice", "```sh", "# a comment", "[code](none.md)", "```",
			"[sound](#use---recover-once) [sound](#twice-1) [sound](../main.go) [a URL](https://example.org/none.md) `[code](none.md)`",
			"[broken](#a-comment) ![broken](b.png) [broken](a.md#twice-2)"),
		"main.go": file("// See docs/a.md#twice, docs/a.md#never and docs/b.md."),
	}
	want := []string{
		"docs/a.md -> docs/a.md#a-comment", "docs/a.md -> docs/b.png", "docs/a.md -> docs/a.md#twice-2",
		"main.go -> docs/a.md#never", "main.go -> docs/b.md",
	}
	if got := broken(t, repo); !slices.Equal(got, want) {
		t.Errorf("found %q, want %q", got, want)
	}
}
