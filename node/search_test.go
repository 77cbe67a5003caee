package node_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

func (p *peer) publishText(name, content string, tags ...string) {
	p.t.Helper()
	result, err := p.PutReader(p.t.Context(), strings.NewReader(content), control.PutOptions{Name: name, Tags: tags, Copies: 1})
	if testkit.Check(p.t, err); result.Unlisted != "" {
		p.t.Fatal(result.Unlisted)
	}
}

// searchGives reports how a search differs from the wanted names, in their order.
func (p *peer) searchGives(query string, want ...string) error {
	result, err := p.Search(p.t.Context(), query, control.SearchOptions{})
	var got []string
	for _, e := range result.Entries {
		got = append(got, e.Name)
	}
	if err == nil && (!result.Whole || result.Total != len(want) || !slices.Equal(got, want)) {
		err = fmt.Errorf("%q gives %q of %d, whole: %v; want %q", query, got, result.Total, result.Whole, want)
	}
	return err
}

func searchEverywhere(t *testing.T, peers []*peer, query string, want ...string) {
	t.Helper()
	for _, p := range peers {
		testkit.Check(t, p.searchGives(query, want...))
	}
}

func sumOf(peers []*peer, metric string) (sum float64) {
	for _, p := range peers {
		sum += p.metric(metric)
	}
	return sum
}

func TestSearchFollowsPutsReplacementsAndRemovals(t *testing.T) {
	peers := network(t, 4)
	publisher := peers[1]
	publisher.publishText("trips/Holiday_2026.jpg", "first", "Café", "beach")
	searchEverywhere(t, peers, "holiday 2026 cafe", "trips/Holiday_2026.jpg")

	publisher.publishText("trips/Holiday_2026.jpg", "second", "beach")
	searchEverywhere(t, peers, "cafe")
	result, err := peers[2].Search(t.Context(), "beach", control.SearchOptions{MinSize: 6, MaxSize: new(int64(6)), Extensions: []string{"JPG"}})
	if testkit.Check(t, err); len(result.Entries) != 1 {
		t.Fatalf("%+v", result)
	}
	for _, ref := range []string{result.Entries[0].Name, result.Entries[0].CID} {
		var got bytes.Buffer
		if _, err := peers[2].GetTo(t.Context(), ref, &got, control.GetOptions{}); err != nil || got.String() != "second" {
			t.Errorf("%s gives %q: %v", ref, &got, err)
		}
	}

	_, err = publisher.Remove(t.Context(), "trips/Holiday_2026.jpg")
	testkit.Check(t, err)
	searchEverywhere(t, peers, "holiday")
}

func TestReplicasOfAPopularWordStayCurrentAndExpire(t *testing.T) {
	peers := network(t, 5, "index-interval", "300ms", "index-hot-rate", "0.5", "index-chain-rate", "0.1")
	peers[0].publishText("sun one", "1")
	testkit.Eventually(t, func() error {
		searchEverywhere(t, peers, "sun", "sun one")
		if sumOf(peers, `peerd_index_shortcuts_total{by="replica"}`) == 0 || sumOf(peers, "peerd_index_pointers") == 0 {
			return fmt.Errorf("no replica has answered, or no gateway has a pointer")
		}
		return nil
	})
	peers[1].publishText("sun two", "2")
	searchEverywhere(t, peers, "sun", "sun one", "sun two")
	_, err := peers[0].Remove(t.Context(), "sun one")
	testkit.Check(t, err)
	searchEverywhere(t, peers, "sun", "sun two")
	testkit.Eventually(t, func() error {
		if n := sumOf(peers, "peerd_index_replicas"); n > 0 || sumOf(peers, `peerd_index_leases_total{event="expired"}`) == 0 {
			return fmt.Errorf("%v replicas are left", n)
		}
		return nil
	})
}
