// Package report presents the results of testbed runs, side by side, as a
// table and as a page with plots.
package report

import (
	"fmt"
	"slices"

	"peerd/internal/lab/workload"
	"peerd/internal/text"
)

// Legend explains what the table's headings cannot.
const Legend = "In brackets: the simulator's prediction for the same graph and gets, without faults. A peer's load is its reads and writes."

// Table returns a row for each figure, with a column for each run. The first row names the policies.
func Table(results []workload.Result) (rows [][]string) {
	add := func(name string, cell func(r workload.Result) string) {
		row := []string{name}
		for _, r := range results {
			row = append(row, cell(r))
		}
		rows = append(rows, row)
	}
	predicted := func(name, format string, figure func(workload.Balance) float64) {
		add(name, func(r workload.Result) string {
			if r.Predicted == nil {
				return fmt.Sprintf(format, figure(r.Balance))
			}
			return fmt.Sprintf(format+" ("+format+")", figure(r.Balance), figure(*r.Predicted))
		})
	}
	requests := func(name string, of func(workload.Result) workload.Requests) {
		if !slices.ContainsFunc(results, func(r workload.Result) bool { return of(r).Count > 0 }) {
			return
		}
		add(name+" that succeeded", func(r workload.Result) string { return succeeded(of(r)) })
		if results[0].Workload.Partition > 0 {
			add("  failed in the partition", func(r workload.Result) string { return fmt.Sprint(of(r).FailedInPartition) })
		}
		add("  ms: p50 / p90 / p99 / max", func(r workload.Result) string {
			return fmt.Sprintf("%.1f / %.0f / %.0f / %.0f", of(r).P50, of(r).P90, of(r).P99, of(r).Max)
		})
	}
	add("policy", func(r workload.Result) string { return r.Policy })
	add("forwarding", func(r workload.Result) string { return r.Forward })
	requests("gets", func(r workload.Result) workload.Requests { return r.Gets })
	add("  local / walk / DHT", func(r workload.Result) string {
		return fmt.Sprintf("%d / %d / %d", r.FoundBy["local"], r.FoundBy["walk"], r.FoundBy["dht"])
	})
	requests("searches", func(r workload.Result) workload.Requests { return r.Searches })
	predicted("mean hops", "%.2f", func(b workload.Balance) float64 { return b.Hops })
	predicted("busiest peer's load", "%.0f", func(b workload.Balance) float64 { return float64(b.BusiestLoad) })
	predicted("mean load", "%.1f", func(b workload.Balance) float64 { return b.MeanLoad })
	predicted("load per degree (slope)", "%.2f", func(b workload.Balance) float64 { return b.Slope })
	predicted("replicas written", "%.0f", func(b workload.Balance) float64 { return float64(b.Writes) })
	add("storage spread", func(r workload.Result) string { return fmt.Sprintf("%.3f", r.StorageSpread) })
	add("messages", func(r workload.Result) string { return fmt.Sprint(r.Messages) })
	add("bytes: messages / files", func(r workload.Result) string { return text.Size(r.MessageBytes) + " / " + text.Size(r.TransferBytes) })
	add("restarts", func(r workload.Result) string { return fmt.Sprint(r.Restarts) })
	add("files lost / short of copies", func(r workload.Result) string { return fmt.Sprintf("%d / %d", r.FilesLost, r.FilesShort) })
	add("complete afterwards: ls / search", func(r workload.Result) string {
		return fmt.Sprintf("%d of %d / %d of %d", r.Listings-r.WrongListings, r.Listings, r.FinalSearches-r.WrongSearches, r.FinalSearches)
	})
	add("  seconds until then", func(r workload.Result) string { return fmt.Sprintf("%.1f", r.SettleSeconds) })
	add("seconds for the requests", func(r workload.Result) string { return fmt.Sprintf("%.1f", r.Seconds) })
	return rows
}

// succeeded rounds down, so that only all of them make 100%.
func succeeded(q workload.Requests) string {
	good := q.Count - q.Failed
	return fmt.Sprintf("%d of %d, %.2f%%", good, q.Count, float64(good*10000/max(1, q.Count))/100)
}
