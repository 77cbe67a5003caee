package topology

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"peerd/internal/text"
)

// ParseEdgeList reads a text with one link a line, as two peer numbers.
//
// Tabs, semicolons, commas, bars or spaces part the columns. Comments start
// with #, % or //. Titles and a header may stand above the first link; a header
// can name the two columns among others, which are otherwise the first two.
// Repeated links and links from a peer to itself are dropped, and the peers are
// numbered anew from 0, in their order.
func ParseEdgeList(raw []byte) (Graph, error) {
	content, err := text.Decode(raw)
	if err != nil {
		return nil, err
	}
	var list edgeList
	number := 0
	for line := range strings.Lines(content) {
		number++
		if err := list.read(cells(line)); err != nil {
			return nil, fmt.Errorf("line %d (%.60q): %w", number, strings.TrimSpace(line), err)
		}
	}
	if len(list.links) == 0 {
		return nil, errors.New(`it has no links; write one a line, as two peer numbers such as "0 1"`)
	}
	return list.graph(), nil
}

type edgeList struct {
	header []string // the last line of words above the links
	width  int      // of the first link's line; 0 until then
	ends   [2]int   // the columns of a link's peers
	links  [][2]uint64
}

func (l *edgeList) read(row []string) error {
	switch {
	case len(row) == 0, slices.Equal(row, l.header):
		return nil
	case l.width == 0 && isHeading(row):
		l.header = row
		return nil
	case l.width == 0:
		l.width, l.ends = len(row), l.columns(row)
	}
	if len(row) <= max(l.ends[0], l.ends[1]) {
		return errors.New("a link needs two peer numbers")
	}
	if l.width == 2 && len(row) > 2 {
		return fmt.Errorf("it has %d columns, and the first link has 2", len(row))
	}
	var link [2]uint64
	for i, column := range l.ends {
		var ok bool
		if link[i], ok = peerNumber(row[column]); !ok {
			return fmt.Errorf("%.40q is not a peer number; write whole numbers from 0 up, in digits alone", row[column])
		}
	}
	if link[0] != link[1] {
		l.links = append(l.links, link)
	}
	return nil
}

// isHeading tells words from a link, even a mistyped one.
func isHeading(row []string) bool {
	return !slices.ContainsFunc(row[:min(2, len(row))], func(cell string) bool {
		_, err := strconv.ParseFloat(cell, 64)
		return err == nil
	})
}

// columns finds the peers' columns, given the first link's row.
func (l *edgeList) columns(row []string) [2]int {
	named := func(prefixes ...string) int {
		return slices.IndexFunc(l.header, func(name string) bool {
			return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(strings.ToLower(name), p) })
		})
	}
	if len(row) > 2 && len(l.header) == len(row) {
		if from, to := named("from", "source", "src"), named("to", "target", "dst", "dest"); from >= 0 && to >= 0 {
			return [2]int{from, to}
		}
		if l.header[0] == "" { // a data frame's row numbers
			return [2]int{1, 2}
		}
	}
	first := slices.IndexFunc(row, func(cell string) bool { return cell != "" })
	return [2]int{first, first + 1}
}

func (l *edgeList) graph() Graph {
	var peers []uint64
	for _, link := range l.links {
		peers = append(peers, link[:]...)
	}
	slices.Sort(peers)
	peers = slices.Compact(peers)
	g := make(Graph, len(peers))
	for _, link := range l.links {
		a, _ := slices.BinarySearch(peers, link[0])
		b, _ := slices.BinarySearch(peers, link[1])
		g.Link(a, b)
	}
	for _, neighbours := range g {
		slices.Sort(neighbours) // so that the order of the lines does not matter
	}
	return g
}

// cellError starts like a comment, but is a spreadsheet's word for a missing number.
var cellError = regexp.MustCompile(`^\s*"?#(N/A|NAME\?|DIV/0!|[A-Z]+!)"?[\t;,|]`)

// cells splits a line, less its comment and any empty cells at its end.
func cells(line string) []string {
	for _, mark := range []string{"#", "%", "//"} {
		if before, _, found := strings.Cut(line, mark); found && !cellError.MatchString(line) {
			line = before
		}
	}
	line = strings.TrimFunc(line, text.IsBlank)
	row := strings.FieldsFunc(line, text.IsBlank)
	for _, separator := range []string{"\t", ";", ",", "|"} {
		if strings.Contains(line, separator) {
			row = strings.Split(line, separator)
			if separator == "\t" { // runs of tabs line columns up
				row = slices.DeleteFunc(row, func(cell string) bool { return cell == "" })
			}
			break
		}
	}
	for i, cell := range row {
		row[i] = strings.TrimFunc(cell, func(r rune) bool { return text.IsBlank(r) || text.IsQuote(r) })
	}
	for len(row) > 0 && row[len(row)-1] == "" {
		row = row[:len(row)-1]
	}
	return row
}

// peerNumber also reads "7.0", as data frames write it.
func peerNumber(cell string) (uint64, bool) {
	n, err := strconv.ParseUint(strings.TrimSuffix(cell, ".0"), 10, 64)
	return n, err == nil
}
