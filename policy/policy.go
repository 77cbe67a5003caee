// Package policy holds peerd's decisions as pure functions: where a replica or a copy
// goes, who serves a read, and which neighbour a walker steps to next. Nothing
// here does I/O or reads a clock; randomness is passed in. docs/reference/policies.md
// describes each method.
package policy

// Peer is what a decision may know about a peer. For a neighbour, that is
// only what gossip has told.
type Peer struct {
	// Storage is the used share of the peer's capacity, from 0 to 1.
	Storage float64
	// Access is a decaying count of the reads and writes that the peer served.
	Access float64
	// Paths is a decaying count of the successful paths that the peer lay on.
	Paths float64
	// Degree is the number of the peer's neighbours.
	Degree int
	// Points is a decaying count of the successful paths on which this
	// neighbour was the deciding peer's next step toward the holder.
	Points float64
}
