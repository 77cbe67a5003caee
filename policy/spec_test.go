package policy

import (
	"math/rand/v2"
	"strings"
	"testing"
)

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

func mustParse[T any](t interface{ Fatal(...any) }, parse func(string) (T, error), spec string) T {
	parsed, err := parse(spec)
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

func TestASpecIsReadAsPeopleTypeIt(t *testing.T) {
	for typed, want := range map[string]string{
		"thermal":                        "thermal",
		"thermal:":                       "thermal",
		" Thermal : MU = -0.5, lambda=5": "thermal:mu=-0.5,lambda=5",
		"thermal:0,20,":                  "thermal:mu=0,lambda=20",
		"path-random:0.2":                "path-random:p=0.2",
		"history:degree,p=0.6":           "history:by=degree,p=0.6",
	} {
		if got := mustParse(t, ParseReplication, typed).String(); got != want {
			t.Errorf("%q became %q, want %q", typed, got, want)
		}
	}
}

func TestAWrongSpecListsTheNamesAndRanges(t *testing.T) {
	check := func(spec string, err error, phrases []string) {
		for _, phrase := range phrases {
			if err == nil || !strings.Contains(err.Error(), phrase) {
				t.Errorf("%q: got %v, want a mention of %q", spec, err, phrase)
			}
		}
	}
	for spec, phrases := range map[string][]string{
		"":                    {"unknown policy", "balanced"},
		"termal":              {"owner; path; path-random:p=0..1; random", "adaptive:mean=0.01..0.99", "load=storage|access", "inverse-degree:c=", "gate=busy|all"},
		"path-random:p=1.5":   {"from 0 to 1", `"1.5"`},
		"path-random:p=nan":   {"from 0 to 1"},
		"path-random:p=":      {"from 0 to 1"},
		"path-random:0,5":     {"one value too many"},
		"path:1":              {"one value too many", "its form is path"},
		"thermal:lamda=1":     {`no parameter "lamda"`, "lambda=0..1000"},
		"thermal:mu=1,mu=2":   {"mu is given twice"},
		"thermal:load=memory": {"storage or access"},
	} {
		_, err := ParseReplication(spec)
		check(spec, err, phrases)
	}
	for spec, phrases := range map[string][]string{
		"flood":                 {"unknown forwarding rule", "guided", "high-degree:fade=0..1000,revisit=true|false", "hybrid:high=0..64"},
		"hybrid:high=1.5":       {"whole number"},
		"hybrid:high=60,low=5":  {"add up to at most 64"},
		"random:revisit=maybe":  {"true or false"},
		"high-degree:fade=-inf": {"from 0 to 1000"},
	} {
		_, err := ParseForwarding(spec)
		check(spec, err, phrases)
	}
}

func TestTheDefaultsAreBalancedAndGuided(t *testing.T) {
	r, f := mustParse(t, ParseReplication, DefaultReplication), mustParse(t, ParseForwarding, DefaultForwarding)
	if r.String() != "balanced" || f.String() != "guided" || !r.UsesFilters() || !f.UsesFilters() {
		t.Errorf("got %s with %s", r, f)
	}
}

// FuzzSpec checks that whatever is accepted prints as a SPEC for itself, and can decide.
func FuzzSpec(f *testing.F) {
	for _, spec := range append([]string{"", ":=,", "thermal:1e2,0x1p3", "adaptive:0.5000011"}, append(everyReplication, everyForwarding...)...) {
		f.Add(spec)
	}
	around := []Peer{{Storage: 1, Degree: 3}, {Access: 9, Degree: 1}}
	f.Fuzz(func(t *testing.T, spec string) {
		if r, err := ParseReplication(spec); err == nil {
			if again := mustParse(t, ParseReplication, r.String()); again.String() != r.String() {
				t.Errorf("%q became %q", r, again)
			}
			if p := chanceOf(r, Peer{Storage: 0.3, Degree: 2}, around); !(p >= 0 && p <= 1) {
				t.Errorf("%q keeps with probability %v", r, p)
			}
		}
		if rule, err := ParseForwarding(spec); err == nil {
			if again := mustParse(t, ParseForwarding, rule.String()); again != rule {
				t.Errorf("%#v became %#v", rule, again)
			}
			if moves, _ := rule.Route(Junction{Neighbours: around}, 1, seeded(1)); len(moves) != 1 {
				t.Errorf("%q made the moves %v", rule, moves)
			}
		}
	})
}
