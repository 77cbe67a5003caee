package workload

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"peerd/deploy/testbed"
)

// Result is what one run came to. docs/guide/testbeds.md explains each field.
type Result struct {
	Policy   string          `json:"policy"`
	Forward  string          `json:"forward"`
	Testbed  testbed.Summary `json:"testbed"`
	Workload Spec            `json:"workload"`
	// Folder is where the run's files are named.
	Folder  string  `json:"folder"`
	Seconds float64 `json:"seconds"`

	Gets     Requests       `json:"gets"`
	Searches Requests       `json:"searches"`
	FoundBy  map[string]int `json:"found_by"`
	Balance
	Messages      int64 `json:"messages"`
	MessageBytes  int64 `json:"message_bytes"`
	TransferBytes int64 `json:"transfer_bytes"`
	// StorageSpread is the standard deviation of the used shares of the peers' capacities.
	StorageSpread float64 `json:"storage_spread"`

	Restarts   int `json:"restarts"`
	FilesLost  int `json:"files_lost"`
	FilesShort int `json:"files_short"`
	Names

	// Predicted is the simulator's result, unless it cannot replay the run.
	Predicted *Balance `json:"predicted"`
	Peers     []Peer   `json:"peers"`
}

// Requests sums up those of one kind.
type Requests struct {
	Count       int     `json:"count"`
	Failed      int     `json:"failed"`
	SuccessRate float64 `json:"success_rate"`
	// FailedInPartition is the part of Failed that was made during the partition.
	FailedInPartition int `json:"failed_in_partition"`
	// Errors has the first few failures.
	Errors []string `json:"errors,omitempty"`
	// The percentiles are of those that succeeded, in milliseconds.
	P50 float64 `json:"p50_ms"`
	P90 float64 `json:"p90_ms"`
	P99 float64 `json:"p99_ms"`
	Max float64 `json:"max_ms"`
	// Latencies has them all, in ascending order.
	Latencies []float64 `json:"-"`
}

// Balance has the figures that the simulator gives too. A peer's load is its reads and writes.
type Balance struct {
	// Hops is the mean over the gets that were local or found by walkers.
	Hops        float64 `json:"hops"`
	Writes      int     `json:"writes"`
	BusiestLoad int     `json:"busiest_load"`
	MeanLoad    float64 `json:"mean_load"`
	// Slope is that of the least-squares line of load against degree.
	Slope float64 `json:"slope"`
}

// Peer is one peer's part in a run.
type Peer struct {
	Degree int `json:"degree"`
	Reads  int `json:"reads"`
	Writes int `json:"writes"`
	// Storage is the used share of its capacity at the end.
	Storage       float64 `json:"storage"`
	PredictedLoad int     `json:"predicted_load"`
}

// Load returns the peer's reads and writes.
func (p Peer) Load() int { return p.Reads + p.Writes }

// Trouble lists what went wrong, leaving out what a partition explains.
func (r Result) Trouble() (list []string) {
	for _, t := range []struct {
		n    int
		what string
	}{
		{r.Gets.Failed - r.Gets.FailedInPartition, "gets failed"},
		{r.Searches.Failed - r.Searches.FailedInPartition, "searches failed"},
		{r.FilesLost, "files were lost"},
		{r.WrongListings, "listings were wrong afterwards"},
		{r.WrongSearches, "searches were wrong afterwards"},
	} {
		if t.n > 0 {
			list = append(list, fmt.Sprintf("%d %s", t.n, t.what))
		}
	}
	return list
}

func (r *run) conclude(ctx context.Context, before survey, took time.Duration) (Result, error) {
	r.note("checking the stores and the names")
	after, err := r.surveyAtRest(ctx)
	if err == nil {
		err = r.bed.Each(ctx, r.meter.read)
	}
	if err != nil {
		return Result{}, err
	}
	result := Result{
		Policy: before.status[0].Policy, Forward: before.status[0].Forward, Testbed: r.bed.Summary(), Workload: r.spec,
		Folder: r.id, Seconds: took.Seconds(), Restarts: len(r.restarts),
	}
	result.FilesLost, result.FilesShort = after.durability(r.spec)
	result.addPeers(before.graph, after, r.meter.total)
	result.addRequests(r.requests, r.outcomes)
	if err := r.predict(&result, before); err != nil {
		r.note("there is no prediction: " + err.Error())
	}
	result.Names, err = r.checkNames(ctx)
	return result, err
}

func (r *Result) addPeers(graph [][]int, after survey, totals []counts) {
	var storage []float64
	for i, c := range totals {
		storage = append(storage, float64(after.status[i].UsedBytes)/float64(max(1, after.status[i].CapacityBytes)))
		r.Peers = append(r.Peers, Peer{Degree: len(graph[i]), Reads: c.reads(), Writes: c.writes(), Storage: storage[i]})
		r.Writes += c.writes()
		r.Messages += int64(c["peerd_overlay_messages_total"])
		r.MessageBytes += int64(c["peerd_overlay_bytes_total"])
		r.TransferBytes += int64(c["peerd_transfer_bytes_total/sent"])
	}
	r.StorageSpread = math.Sqrt(max(0, stat.PopVariance(storage, nil)))
	r.weigh(r.Peers, Peer.Load)
}

func (b *Balance) weigh(peers []Peer, load func(Peer) int) {
	var degrees, loads []float64
	for _, p := range peers {
		degrees, loads = append(degrees, float64(p.Degree)), append(loads, float64(load(p)))
	}
	b.BusiestLoad, b.MeanLoad = int(slices.Max(loads)), stat.Mean(loads, nil)
	if slices.Min(degrees) < slices.Max(degrees) {
		_, b.Slope = stat.LinearRegression(degrees, loads, nil, false)
	}
}

func (r *Result) addRequests(requests []request, outcomes []outcome) {
	r.FoundBy = map[string]int{"local": 0, "walk": 0, "dht": 0}
	hops := 0
	for i, o := range outcomes {
		if requests[i].word != "" {
			r.Searches.add(o)
			continue
		}
		r.Gets.add(o)
		if o.err == nil {
			r.FoundBy[o.foundBy]++
			hops += o.hops
		}
	}
	r.Hops = float64(hops) / float64(max(1, r.FoundBy["local"]+r.FoundBy["walk"]))
	r.Gets.finish()
	r.Searches.finish()
}

// maxErrors is how many failures of a kind are quoted.
const maxErrors = 5

func (q *Requests) add(o outcome) {
	q.Count++
	if o.err == nil {
		q.Latencies = append(q.Latencies, float64(o.latency.Microseconds())/1000)
		return
	}
	q.Failed++
	if o.split {
		q.FailedInPartition++
	} else if len(q.Errors) < maxErrors {
		q.Errors = append(q.Errors, fmt.Sprintf("peer %d: %v", o.peer, o.err))
	}
}

func (q *Requests) finish() {
	q.SuccessRate = 1 - float64(q.Failed)/float64(cmp.Or(q.Count, 1))
	if len(q.Latencies) == 0 {
		return
	}
	slices.Sort(q.Latencies)
	at := func(share float64) float64 { return stat.Quantile(share, stat.Empirical, q.Latencies, nil) }
	q.P50, q.P90, q.P99, q.Max = at(0.5), at(0.9), at(0.99), at(1)
}
