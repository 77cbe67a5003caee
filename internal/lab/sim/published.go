package sim

import "slices"

// Published holds the figures that a paper prints for a variant, in the
// paper's own set-up. They are shown beside ours and never enter a result.
// Those that it does not give are 0.
type Published struct {
	Slope    float64 `json:"slope,omitzero"`
	Hops     float64 `json:"hops,omitzero"`
	LateHops float64 `json:"late_hops,omitzero"`
	Writes   float64 `json:"writes,omitzero"`
	Groups   Groups  `json:"groups,omitzero"`
}

type historyRow struct {
	spec                          string
	slope, hops, lateHops, writes float64
}

// historyTable is table 1 of Ohnishi, Yamamoto and Oie, "A Replication Method
// for P2P Networks Using Information on the Past Search Paths".
var historyTable = []historyRow{
	{"history:by=points,gate=busy,p=1", 2.009, 2.186, 2.146, 116665},
	{"history:by=points,gate=busy,p=0.6", 1.922, 2.232, 2.191, 92994},
	{"history:by=points,gate=busy,p=0.2", 1.789, 2.510, 2.557, 68578},
	{"history:by=points,gate=all,p=1", 2.819, 2.256, 2.232, 116728},
	{"history:by=points,gate=all,p=0.6", 2.544, 2.323, 2.284, 92216},
	{"history:by=points,gate=all,p=0.2", 2.431, 2.516, 2.459, 66267},
	{"history:by=degree,gate=busy,p=1", 0.846, 2.534, 2.537, 136983},
	{"history:by=degree,gate=busy,p=0.6", 0.777, 2.660, 2.693, 107973},
	{"history:by=degree,gate=busy,p=0.2", 0.745, 3.065, 3.112, 75278},
	{"history:by=degree,gate=all,p=1", 2.071, 2.371, 2.270, 124466},
	{"history:by=degree,gate=all,p=0.6", 2.189, 2.493, 2.380, 98974},
	{"history:by=degree,gate=all,p=0.2", 2.396, 2.794, 2.696, 70520},
	{"path-random:p=1", 3.946, 2.252, 2.221, 117613},
	{"path-random:p=0.6", 3.219, 2.294, 2.270, 92048},
	{"path-random:p=0.2", 2.659, 2.453, 2.425, 65923},
	{"inverse-degree:c=20", 1.929, 2.221, 2.171, 89596},
	{"inverse-degree:c=10", 1.755, 2.362, 2.369, 87306},
	{"inverse-degree:c=1", 1.125, 3.664, 3.764, 81478},
}

// degreeGroups is table 2 of Ata, Murata and Gotoh, "Replication methods for
// enhancing search performance in peer-to-peer services on power-law logical
// networks".
var degreeGroups = Groups{HighReplicas: 50.71, LowReplicas: 13.53, HighReads: 51.87, LowReads: 2.52}

func (s Scenario) published(v Variant) Published {
	if v.Forwarding.String() != "random" {
		return Published{}
	}
	spec := v.Replication.String()
	if s == Forwarding && spec == "path" {
		return Published{Groups: degreeGroups}
	}
	if spec == "path" {
		spec = "path-random:p=1"
	}
	i := slices.IndexFunc(historyTable, func(row historyRow) bool { return row.spec == spec })
	if s != History || i < 0 {
		return Published{}
	}
	row := historyTable[i]
	return Published{Slope: row.slope, Hops: row.hops, LateHops: row.lateHops, Writes: row.writes}
}
