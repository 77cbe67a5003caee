package topology

import (
	"cmp"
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
	header    []string // the last line of words above the links
	separator string   // the header's
	width     int      // how many columns the links have; 0 until the first
	ends      [2]int   // the columns of a link's peers
	links     [][2]uint64
}

func (l *edgeList) read(row []string, separator string) error {
	filled := slices.DeleteFunc(slices.Clone(row), func(cell string) bool { return cell == "" })
	switch {
	case len(row) == 0:
		return nil
	case l.width == 0 && isHeading(filled):
		l.header, l.separator = row, separator
		if separator == "\t" && row[0] != "" {
			l.header = filled
		}
		return nil
	case separator == "\t" && len(row) > cmp.Or(l.width, l.headed(separator)):
		row = filled // tabs that would make too many columns only line them up
	}
	if slices.Equal(row, l.header) {
		return nil
	}
	if l.width == 0 {
		if err := l.begin(row, separator); err != nil {
			return err
		}
	}
	hasBothEnds := len(row) > max(l.ends[0], l.ends[1]) && row[l.ends[0]] != "" && row[l.ends[1]] != ""
	if !hasBothEnds {
		return errors.New("a link needs two peer numbers")
	}
	if l.width == 2 && len(row) > 2 {
		return fmt.Errorf("it has %d columns, and the first link has 2", len(row))
	}
	var link [2]uint64
	for i, column := range l.ends {
		var ok bool
		link[i], ok = peerNumber(row[column])
		if !ok {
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

// headed returns how many columns the header gives the lines with this
// separator. Words between spaces may be a mere title.
func (l *edgeList) headed(separator string) int {
	if separator == "" || separator != l.separator {
		return 0
	}
	return len(l.header)
}

// begin finds the peers' columns, given the first link's row.
func (l *edgeList) begin(row []string, separator string) error {
	named := func(prefixes ...string) int {
		return slices.IndexFunc(l.header, func(name string) bool {
			return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(strings.ToLower(name), p) })
		})
	}
	from, to := named("from", "source", "src"), named("to", "target", "dst", "dest")
	hasNames := from >= 0 && to >= 0
	l.width = len(row)
	if hasNames {
		l.width = max(l.width, l.headed(separator))
	}
	fits := l.width > 2 && l.width == len(l.header)
	oneColumnUnnamed := separator == l.separator && l.width == len(l.header)+1
	switch {
	case fits && hasNames:
		l.ends = [2]int{from, to}
	case fits && l.header[0] == "": // a data frame's row numbers
		l.ends = [2]int{1, 2}
	case hasNames && oneColumnUnnamed:
		return fmt.Errorf("it has %d columns and the header names %d, so the first may be a row number; name them all", l.width, len(l.header))
	default:
		first := slices.IndexFunc(row, func(cell string) bool { return cell != "" })
		if separator == "\t" || fits {
			first = 0
		}
		l.ends = [2]int{first, first + 1}
	}
	return nil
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

// cells splits a line, less its comment and any empty cells at its end. The
// separator is empty for spaces.
func cells(line string) (row []string, separator string) {
	for _, mark := range []string{"#", "%", "//"} {
		if before, _, found := strings.Cut(line, mark); found && !cellError.MatchString(line) {
			line = before
		}
	}
	row = strings.FieldsFunc(line, text.IsBlank)
	for _, s := range []string{"\t", ";", ",", "|"} {
		if strings.Contains(strings.TrimFunc(line, text.IsBlank), s) {
			row, separator = strings.Split(line, s), s
			break
		}
	}
	for i, cell := range row {
		row[i] = strings.TrimFunc(cell, func(r rune) bool { return text.IsBlank(r) || text.IsQuote(r) })
	}
	for len(row) > 0 && row[len(row)-1] == "" {
		row = row[:len(row)-1]
	}
	return row, separator
}

// peerNumber also reads "7.0", as data frames write it.
func peerNumber(cell string) (uint64, bool) {
	n, err := strconv.ParseUint(strings.TrimSuffix(cell, ".0"), 10, 64)
	return n, err == nil
}
