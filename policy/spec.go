package policy

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// method is one name that a SPEC can select.
type method[T any] struct {
	name   string
	params []param
	build  func(values) T
}

// param is a method's parameter: a number in [min, max].
type param struct {
	name     string
	initial  string
	min, max float64
}

// values holds a checked value for each of a method's parameters.
type values map[string]string

func (v values) number(name string) float64 {
	n, _ := strconv.ParseFloat(v[name], 64) // param.check has accepted it
	return n
}

func (p param) String() string { return fmt.Sprintf("%s=%g..%g", p.name, p.min, p.max) }

func (p param) check(value string) error {
	if n, err := strconv.ParseFloat(value, 64); err != nil || !(n >= p.min && n <= p.max) {
		return fmt.Errorf("%s must be a number from %g to %g, not %q", p.name, p.min, p.max, value)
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

// parse builds what spec selects, and returns spec in lower case without spaces.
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
	if err != nil {
		return built, "", fmt.Errorf("%s %q: %w; its form is %s", what, spec, err, m)
	}
	if len(given) > 0 {
		name += ":" + strings.Join(given, ",")
	}
	return m.build(v), name, nil
}

func parseParams(args string, params []param) (v values, given []string, err error) {
	v = values{}
	for arg := range strings.SplitSeq(args, ",") {
		if strings.TrimSpace(arg) == "" {
			continue
		}
		key, value, ok := strings.Cut(arg, "=")
		key, value = strings.TrimSpace(key), strings.TrimSpace(value)
		if !ok {
			return nil, nil, fmt.Errorf("%q is not of the form name=value", key)
		}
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
