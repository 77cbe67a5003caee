package node_test

import (
	"encoding/json"
	"io"
	"net/http"
	"sync"
	"testing"

	"peerd/internal/lab/testkit"
	"peerd/node/control"
)

func TestAnAnswerOverHTTPThatFailsMidwayIsAborted(t *testing.T) {
	t.Parallel()
	p := start(t, "gateway", "127.0.0.1:0")
	lost := testkit.Bytes(2, 2<<20)
	dir := testkit.Folder(t, map[string]string{"a": string(testkit.Bytes(1, 1<<20)), "b": string(lost)})
	put, err := p.Put(t.Context(), dir, control.PutOptions{Copies: 1})
	testkit.Check(t, err)
	origin, token := p.dashboard(false)
	var ticket struct{ URL string }
	offer := ask(t, "POST", origin+"/ui/download?ref="+put.CID, "Authorization", "Bearer "+token).want(t, http.StatusOK)
	testkit.Check(t, json.Unmarshal(offer.body, &ticket))
	testkit.Check(t, testkit.Damage(p.cfg.Data, lost[len(lost)-100:]))

	base := "http://" + p.status().Gateway
	var asking sync.WaitGroup
	defer asking.Wait()
	for name, url := range map[string]string{
		"CAR":                 base + "/ipfs/" + put.CID + "?format=car",
		"tar":                 base + "/ipfs/" + put.CID + "?format=tar",
		"tar by name":         base + "/names/folder?format=tar",
		"file":                base + "/ipfs/" + put.CID + "/b",
		"the dashboard's ZIP": origin + ticket.URL,
	} {
		// Parallel subtests would wait their turn behind other tests, until the ticket had expired.
		asking.Go(func() {
			client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
			resp, err := client.Get(url)
			if err != nil {
				t.Errorf("%s: %v", name, err)
				return
			}
			defer resp.Body.Close()
			if n, err := io.Copy(io.Discard, resp.Body); resp.StatusCode != http.StatusOK || n == 0 || err == nil {
				t.Errorf("%s: status %d and %d bytes ended with %v, want a good start and an error", name, resp.StatusCode, n, err)
			}
		})
	}
}
