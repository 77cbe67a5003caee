package keyword

import (
	"context"
	"errors"
	"reflect"
	"testing"

	"peerd/internal/lab/testkit"
)

func small() Config {
	return Config{Peers: 200, Keywords: 10, Queries: 1000, Zipf: 0.8, Hot: 100, Chain: 16, Shed: 200, Runs: 1, Seed: 1}
}

func run(t *testing.T, e *Experiment, v Variant) Result {
	t.Helper()
	r, err := e.Run(t.Context(), v)
	testkit.Check(t, err)
	return r
}

func TestEveryVariantRelievesTheBusiestPeer(t *testing.T) {
	e := &Experiment{Config: small()}
	none := run(t, e, None)
	if none.Replicas != 0 || none.LoadCut != 0 || none.Failed != 0 {
		t.Errorf("%+v", none)
	}
	for _, v := range Variants()[1:] {
		if r := run(t, e, v); r.MaxLoad > 0.6*none.MaxLoad || r.LoadCut <= 0 || r.Replicas == 0 || r.Failed > 0 {
			t.Errorf("%+v, and none has a busiest peer of %v", r, none.MaxLoad)
		}
	}
	if pcache, active := run(t, e, PCache), run(t, e, Active); pcache.Replicas != active.Replicas {
		t.Errorf("pcache has %v replicas and active %v", pcache.Replicas, active.Replicas)
	}
}

func TestASeedReplaysARunWithChurn(t *testing.T) {
	cfg := small()
	cfg.Peers, cfg.Churn, cfg.Clustered = 50, 0.002, true
	if a, b := run(t, &Experiment{Config: cfg}, All), run(t, &Experiment{Config: cfg}, All); !reflect.DeepEqual(a, b) {
		t.Errorf("%+v\n%+v", a, b)
	}
}

func TestARunCanBeInterrupted(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := (&Experiment{Config: Defaults()}).Run(ctx, All); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestTargetsOnThePapersSetUp(t *testing.T) {
	if !testkit.Long() {
		t.Skip("takes half a minute; set PEERD_LONG=1")
	}
	cfg := Defaults()
	if r := run(t, &Experiment{Config: cfg}, All); r.LoadCut < 0.3 || r.DeviationCut < 0.6 || r.MaxLoad > 1150 || r.Replicas > 230 || r.Failed > 0 {
		t.Errorf("uniform: %+v", r)
	}
	cfg.Clustered = true
	if r := run(t, &Experiment{Config: cfg}, All); r.LoadCut < 0.65 || r.Failed > 0 {
		t.Errorf("clustered: %+v", r)
	}
}
