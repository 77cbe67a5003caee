package sim

// Result is what was measured for one variant, as the mean of its runs.
type Result struct {
	Variant string `json:"variant"`
	Policy  string `json:"policy"`
	Forward string `json:"forward"`

	// Hops is the mean, over the searches that hit, of the winning walker's
	// steps: 0 for a local hit, and one more where the read was referred. In the
	// history scenario it covers the first files from 20% to 60% of the searches,
	// and LateHops covers the later files from 40% to 80%.
	Hops     float64 `json:"hops"`
	LateHops float64 `json:"late_hops"`
	// PathHops is Hops with the walkers' loops cut out, as a get reports it.
	PathHops float64 `json:"path_hops"`
	HitRatio float64 `json:"hit_ratio"`
	// Writes counts the replicas written, the requesters' own included.
	Writes float64 `json:"writes"`
	// The slopes are those of a peer's reads and writes against its degree.
	Slope      float64 `json:"slope"`
	ReadSlope  float64 `json:"read_slope"`
	WriteSlope float64 `json:"write_slope"`
	// Spread and HopsAt have an entry for each of [MarkLoads] that every run
	// reached: the standard deviation, over the degrees, of a degree's mean load,
	// and the mean hops of the last 200 searches.
	Spread []float64 `json:"spread,omitzero"`
	HopsAt []float64 `json:"hops_at,omitzero"`
	Groups
	// ReplicaVariation is the standard deviation of the number of files that a
	// peer holds at the end, over its mean.
	ReplicaVariation float64 `json:"replica_variation"`

	// The costs are per search. Routing messages are all but gossip.
	WalkerMessages  float64 `json:"walker_messages"`
	RoutingMessages float64 `json:"routing_messages"`
	GossipBytes     float64 `json:"gossip_bytes"`

	Paper Published `json:"paper,omitzero"`
	// ByDegree pools the peers of all runs, in ascending order of degree.
	ByDegree []Degree `json:"-"`
}

// Groups holds means per peer, for degrees above 10 and for the rest.
type Groups struct {
	HighReplicas float64 `json:"high_replicas"`
	LowReplicas  float64 `json:"low_replicas"`
	HighReads    float64 `json:"high_reads"`
	LowReads     float64 `json:"low_reads"`
}

// Degree holds totals over the peers of one degree.
type Degree struct {
	Degree, Peers           int
	Reads, Writes, Replicas int
	Load                    float64
}

func (d *Degree) add(other Degree) {
	d.Peers += other.Peers
	d.Reads += other.Reads
	d.Writes += other.Writes
	d.Replicas += other.Replicas
	d.Load += other.Load
}

// figures lists what is averaged over runs.
func (r *Result) figures(marks int) []*float64 {
	figures := []*float64{
		&r.Hops, &r.LateHops, &r.PathHops, &r.HitRatio, &r.Writes, &r.Slope, &r.ReadSlope, &r.WriteSlope,
		&r.HighReplicas, &r.LowReplicas, &r.HighReads, &r.LowReads, &r.ReplicaVariation,
		&r.WalkerMessages, &r.RoutingMessages, &r.GossipBytes,
	}
	for i := range marks {
		figures = append(figures, &r.Spread[i], &r.HopsAt[i])
	}
	return figures
}

func mean(runs []Result) (m Result) {
	marks := len(MarkLoads)
	for _, run := range runs {
		marks = min(marks, len(run.Spread))
	}
	if runs[0].Spread != nil {
		m.Spread, m.HopsAt = make([]float64, marks), make([]float64, marks)
	}
	sums := m.figures(marks)
	for _, run := range runs {
		for i, figure := range run.figures(marks) {
			*sums[i] += *figure
		}
		m.ByDegree = pool(append(m.ByDegree, run.ByDegree...))
	}
	for _, sum := range sums {
		*sum /= float64(len(runs))
	}
	return m
}
