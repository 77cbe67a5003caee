package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"peerd/internal/text"
)

func parseFile(file string, raw []byte) (layer, error) {
	source, err := text.Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	var doc map[string]any
	if err := toml.Unmarshal([]byte(source), &doc); err != nil {
		return nil, explainSyntax(file, source, err)
	}
	var l layer
	seen := map[string]string{}
	for _, key := range slices.Sorted(maps.Keys(doc)) {
		origin := fmt.Sprintf("%s: %s", file, key)
		if other, twice := seen[canonical(key)]; twice {
			return nil, fmt.Errorf("%s: %s and %s are the same setting; keep one", file, other, key)
		}
		seen[canonical(key)] = key
		items, isArray := doc[key].([]any)
		if !isArray {
			items = []any{doc[key]}
		}
		a := assignment{origin: origin, key: key}
		for _, item := range items {
			switch v := item.(type) {
			case map[string]any:
				return nil, fmt.Errorf("%s: there are no sections; remove the line [%s]", file, key)
			case float64:
				a.values = append(a.values, strconv.FormatFloat(v, 'f', -1, 64))
			default:
				a.values = append(a.values, fmt.Sprint(v))
			}
		}
		l = append(l, a)
	}
	return l, nil
}

// explainSyntax shows the line, and the cure for the usual mistakes.
func explainSyntax(file, source string, err error) error {
	syntax, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("%s: %w", file, err)
	}
	row, _ := syntax.Position()
	lines := strings.Split(source, "\n")
	line := strings.TrimSpace(lines[min(max(row, 1), len(lines))-1])
	key, value, hasValue := strings.Cut(line, "=")
	key, value = strings.TrimSpace(key), strings.TrimSpace(value)
	if canonical(key) == "join" {
		line, value = "join = ...", "..." // an invite is a secret
	}
	hint := ""
	switch {
	case strings.Contains(err.Error(), "already"):
	case strings.ContainsAny(line, "“”‘’"):
		hint = `; use straight quotes (")`
	case strings.ContainsFunc(line, func(r rune) bool { return r > '~' && text.IsBlank(r) }):
		hint = "; it has an invisible character or a non-breaking space, so type it again"
	case !hasValue:
		hint = "; write each setting as key = value"
	case strings.Contains(value, `\`):
		hint = "; put a path with backslashes in single quotes"
	case value != "" && !strings.ContainsAny(value, `"'[`):
		hint = fmt.Sprintf("; text needs quotes, as in %s = %q", key, value)
	}
	return fmt.Errorf("%s: line %d (%s): %w%s", file, row, line, err, hint)
}
