package policy

// A chain lists query rates for one keyword, down the tree of routes from a
// peer that answers: its busiest child's, that child's busiest child's, and so on.

// MostHopsSaved returns the index of the peer on a chain at which a replica
// saves the most forwarding: its distance times its rate. Of equals it is the nearest.
func MostHopsSaved(chain []float32) (best int) {
	for i, rate := range chain {
		if float32(i+1)*rate > float32(best+1)*chain[best] {
			best = i
		}
	}
	return best
}

// ShedsByPush reports whether an overloaded peer should first give away an
// index that it answers from, and not one whose queries it only routes.
func ShedsByPush(answered, routed float64) bool { return answered >= routed }

// Gateway returns the first of a keyword's gateways clockwise from a position,
// as the top four bits of its key. A gateway's key is the keyword's, but for those bits.
func Gateway(position, key string) uint32 {
	if position == "" {
		return 0
	}
	top := position[0] >> 4
	if GatewayKey(key, uint32(top)) < position {
		top = (top + 1) % 16
	}
	return uint32(top)
}

// GatewayKey returns the key of one of a keyword's gateways.
func GatewayKey(key string, gateway uint32) string {
	return string([]byte{byte(gateway)<<4 | key[0]&0x0f}) + key[1:]
}
