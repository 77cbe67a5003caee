package server

import (
	"encoding/json"
	"net/http"
	"time"

	"peerd/node/internal/api"
)

// task answers with a line of JSON for each step of some long work, and last
// one with its result or its error. progress is not for concurrent use.
func task[T any](mux *http.ServeMux, pattern string, work func(r *http.Request, progress func(done, total int64)) (T, error)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/x-ndjson")
		var last time.Time
		send := func(step api.Step) {
			last = time.Now()
			if json.NewEncoder(w).Encode(step) == nil { // it fails only if the client has left
				_ = http.NewResponseController(w).Flush()
			}
		}
		result, err := work(r, func(done, total int64) {
			if time.Since(last) >= progressEvery {
				send(api.Step{Done: done, Total: total})
			}
		})
		var end api.Step
		if err == nil {
			end.Result, _ = json.Marshal(result) // plain fields cannot fail
		} else {
			failure, _ := classify(err)
			end.Error, _ = json.Marshal(failure)
		}
		send(end)
	})
}
