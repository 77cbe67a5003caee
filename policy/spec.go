package policy

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// method is one name that a SPEC can select.
type method[T any] struct {
	name   string
	params []param
	build  func(values) T
	// check, if set, judges the parameters together.
	check func(values) error
}

// param is a method's parameter: one of words or, if there are none, a number
// in [min, max].
type param struct {
	name     string
	initial  string
	min, max float64
	whole    bool
	words    []string
}

// values holds a checked value for each of a method's parameters.
type values map[string]string

func (v values) number(name string) float64 {
	n, _ := strconv.ParseFloat(v[name], 64) // checked already; 0 if the method has no such parameter
	return n
}

func (p param) String() string {
	if p.words != nil {
		return p.name + "=" + strings.Join(p.words, "|")
	}
	return fmt.Sprintf("%s=%g..%g", p.name, p.min, p.max)
}

func (p param) check(value string) error {
	if p.words != nil {
		if !slices.Contains(p.words, value) {
			return fmt.Errorf("%s must be %s, not %q", p.name, strings.Join(p.words, " or "), value)
		}
		return nil
	}
	n, err := strconv.ParseFloat(value, 64)
	inRange := n >= p.min && n <= p.max // NaN is not
	switch {
	case err != nil || !inRange:
		return fmt.Errorf("%s must be a number from %g to %g, not %q", p.name, p.min, p.max, value)
	case p.whole && n != math.Trunc(n):
		return fmt.Errorf("%s must be a whole number, not %q", p.name, value)
	}
	return nil
}

func (m method[T]) String() string {
	if len(m.params) == 0 {
		return m.name
	}
	params := make([]string, len(m.params))
	for i, p := range m.params {
		params[i] = p.String()
	}
	return m.name + ":" + strings.Join(params, ",")
}

// parse builds what spec selects, and returns spec in lower case, without
// spaces and with every given parameter named.
func parse[T any](what, spec string, methods []method[T]) (built T, canonical string, err error) {
	name, args, _ := strings.Cut(strings.ToLower(spec), ":")
	name = strings.TrimSpace(name)
	i := slices.IndexFunc(methods, func(m method[T]) bool { return m.name == name })
	if i < 0 {
		valid := make([]string, len(methods))
		for j, m := range methods {
			valid[j] = m.String()
		}
		return built, "", fmt.Errorf("unknown %s %q; choose from: %s", what, name, strings.Join(valid, "; "))
	}
	m := methods[i]
	v, given, err := parseParams(args, m.params)
	if err == nil && m.check != nil {
		err = m.check(v)
	}
	if err != nil {
		return built, "", fmt.Errorf("%s %q: %w; its form is %s", what, spec, err, m)
	}
	if len(given) > 0 {
		name += ":" + strings.Join(given, ",")
	}
	return m.build(v), name, nil
}

// parseParams reads "name=value,...". A value without a name belongs to the
// parameter at its position.
func parseParams(args string, params []param) (v values, given []string, err error) {
	v = values{}
	for arg := range strings.SplitSeq(args, ",") {
		if strings.TrimSpace(arg) == "" {
			continue
		}
		key, value, ok := strings.Cut(arg, "=")
		if !ok {
			if len(given) >= len(params) {
				return nil, nil, fmt.Errorf("%q is one value too many", arg)
			}
			key, value = params[len(given)].name, arg
		}
		key, value = strings.TrimSpace(key), strings.TrimSpace(value)
		i := slices.IndexFunc(params, func(p param) bool { return p.name == key })
		if i < 0 {
			return nil, nil, fmt.Errorf("it has no parameter %q", key)
		}
		if _, twice := v[key]; twice {
			return nil, nil, fmt.Errorf("%s is given twice", key)
		}
		if err := params[i].check(value); err != nil {
			return nil, nil, err
		}
		v[key] = value
		given = append(given, key+"="+value)
	}
	for _, p := range params {
		if _, ok := v[p.name]; !ok {
			v[p.name] = p.initial
		}
	}
	return v, given, nil
}
