package policy

import "math"

// chance returns the probability that self makes a replica.
type chance func(self Peer, neighbours []Peer) float64

func constant(p float64) chance { return func(Peer, []Peer) float64 { return p } }

func inverseDegree(c float64) chance {
	return func(self Peer, _ []Peer) float64 { return min(1, c/float64(max(1, self.Degree))) }
}

// adaptive falls from 1 for an empty store to 0 for a full one, along the
// exponential whose average over all loads is mean.
func adaptive(mean float64) chance {
	if math.Abs(mean-0.5) < 1e-6 {
		return func(self Peer, _ []Peer) float64 { return 1 - self.Storage }
	}
	// The average, 1/x - 1/(e^x - 1), falls as x grows and is 1/2 at 0.
	low, high := 0.0, 200.0
	if mean > 0.5 {
		low, high = -200, 0
	}
	for range 60 {
		if x := (low + high) / 2; 1/x-1/math.Expm1(x) > mean {
			low = x
		} else {
			high = x
		}
	}
	x := (low + high) / 2
	return func(self Peer, _ []Peer) float64 { return 1 - math.Expm1(-x*self.Storage)/math.Expm1(-x) }
}

// thermal lets replicas flow like heat: the less loaded a peer is than its
// neighbours, the likelier it keeps one.
func thermal(mu, lambda float64, byAccess bool) chance {
	return func(self Peer, neighbours []Peer) float64 {
		if len(neighbours) == 0 {
			return squash(mu)
		}
		around := meanOf(neighbours)
		if byAccess {
			return squash(mu + pull(lambda, accessGradient(self, around)))
		}
		return squash(mu + pull(lambda, around.Storage-self.Storage))
	}
}

// balanced is thermal, held back on a peer that is busier than its
// neighbours. That signal remains when every store is full.
func balanced(lambda float64) chance {
	return func(self Peer, neighbours []Peer) float64 {
		if len(neighbours) == 0 {
			return squash(0)
		}
		around := meanOf(neighbours)
		quiet := min(1, (around.Access+1)/(self.Access+1))
		return quiet * squash(pull(lambda, around.Storage-self.Storage))
	}
}

// accessGradient scales a difference of two unbounded counts to (-1, 1).
func accessGradient(self, around Peer) float64 {
	return (around.Access - self.Access) / (around.Access + self.Access + 1)
}

// pull is infinite for a gradient of 1 or -1, unless lambda is 0.
func pull(lambda, gradient float64) float64 {
	if lambda == 0 {
		return 0
	}
	return lambda * math.Atanh(max(-1, min(1, gradient)))
}

func squash(x float64) float64 { return 0.5 + 0.5*math.Tanh(x) }

// meanOf averages the loads of one or more peers.
func meanOf(peers []Peer) Peer {
	var storage, access, paths float64
	for i := range peers {
		storage += peers[i].Storage
		access += peers[i].Access
		paths += peers[i].Paths
	}
	n := float64(len(peers))
	return Peer{Storage: storage / n, Access: access / n, Paths: paths / n}
}
