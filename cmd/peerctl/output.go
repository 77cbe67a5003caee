package main

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"

	"golang.org/x/term"

	"peerd/internal/text"
)

// note tells the person something on standard error. Like all output here, it
// lets no control character through.
func note(format string, args ...any) {
	fmt.Fprintln(os.Stderr, text.Printable(fmt.Sprintf(format, args...)))
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// printJSON writes one object per line.
func printJSON[T any](objects ...T) error {
	out := bufio.NewWriter(os.Stdout)
	for _, object := range objects {
		line, err := text.JSONLine(object)
		if err != nil {
			return err
		}
		_, _ = out.WriteString(line) // Flush reports it
	}
	return out.Flush()
}

// printRows writes cells in aligned columns.
func printRows(rows ...[]string) error {
	buffered := bufio.NewWriter(os.Stdout)
	out := tabwriter.NewWriter(buffered, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = text.Printable(cell)
		}
		fmt.Fprintln(out, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
	}
	if err := out.Flush(); err != nil {
		return err
	}
	return buffered.Flush()
}

// printResult writes one result: as JSON, or else as a line.
func printResult[T any](a *app, result T, line string) error {
	if a.json {
		return printJSON(result)
	}
	return printRows([]string{line})
}

// printList writes items as JSON, or else as a table or, if there are none, a note.
func printList[T any](a *app, items []T, none string, header []string, row func(T) []string) error {
	if a.json {
		return printJSON(items...)
	}
	if len(items) == 0 {
		note("%s", none)
		return nil
	}
	rows := [][]string{header}
	for _, item := range items {
		rows = append(rows, row(item))
	}
	return printRows(rows...)
}

// count writes "1 hop" or "2 hops", and also "2 copies" and "2 relays".
func count(n int, noun string) string { return text.Count(n, noun) }

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }
