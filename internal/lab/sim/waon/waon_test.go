package waon

import (
	"reflect"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
)

func run(t *testing.T, cfg Config, name string) Result {
	t.Helper()
	v, err := Variants(name)
	testkit.Check(t, err)
	r, err := Run(t.Context(), cfg, v[0], nil)
	testkit.Check(t, err)
	if r.Missing != 0 {
		t.Errorf("%s lost %v names", name, r.Missing)
	}
	return r
}

func sized(peers, names int) Config {
	cfg := Defaults()
	cfg.Peers, cfg.Names = peers, names
	return cfg
}

func TestTheDefaultEvensOutInOneMoveAndThenRests(t *testing.T) {
	cfg := sized(64, 1003)
	cfg.Churn, cfg.ChurnSteps = 0.01, 100
	r := run(t, cfg, "default")
	if !r.Rested || r.Steps > 20 || r.Moved > 1003 || r.RestVariance > 0.25 {
		t.Errorf("got %+v", r)
	}
	if again := run(t, cfg, "default"); !reflect.DeepEqual(r, again) {
		t.Error("one seed gave two results")
	}
}

func TestThePapersRuleEvensOutSlowlyAndKeepsUpkeepLocal(t *testing.T) {
	cfg := sized(49, 490)
	chord, waon, random := run(t, cfg, "chord"), run(t, cfg, "waon"), run(t, cfg, "waon-random-join")
	if !waon.Rested || waon.Variance != 0 || waon.Moved < 5*490 || chord.Variance < 10 || chord.Moved != 0 {
		t.Errorf("waon: %v after %v moves; chord: %v after %v", waon.Variance, waon.Moved, chord.Variance, chord.Moved)
	}
	if waon.IdleCost > 0.8*random.IdleCost {
		t.Errorf("maintenance costs %v beside the nearest peer, and %v beside any", waon.IdleCost, random.IdleCost)
	}
	cfg.Names, cfg.Steps = 495, 500
	if run(t, cfg, "chord-balanced").Rested {
		t.Error("the paper's rule came to rest on a count that does not divide evenly")
	}
}

func TestTheTargetsHoldAtFullSize(t *testing.T) {
	if !testkit.Long() {
		t.Skip("it takes many minutes; set PEERD_LONG=1")
	}
	cfg := Defaults()
	balanced := run(t, cfg, "chord-balanced")
	cfg.Churn = 0.01
	chord := run(t, cfg, "chord")
	for _, name := range []string{"waon", "default"} {
		r := run(t, cfg, name)
		r.Course, r.Messages = nil, nil
		if r.Hops > 5.2 || r.MaintenanceCost > 0.5*chord.MaintenanceCost || r.SearchCost > 0.6*chord.SearchCost ||
			r.MessageVariance >= balanced.MessageVariance || r.Variance >= chord.Variance ||
			name == "default" && (!r.Rested || r.RestMaxOverMean > 1.5 || r.Steps > 200 || r.Moved > 10*float64(cfg.Names)) {
			t.Errorf("got %+v", r)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	if _, err := Variants("wano"); err == nil || !strings.Contains(err.Error(), `"waon"`) {
		t.Errorf("got %v", err)
	}
	if err := sized(1, 10).Check(); err == nil || !strings.Contains(err.Error(), "peers") {
		t.Errorf("got %v", err)
	}
}
