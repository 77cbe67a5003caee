package control

const (
	// replaceIfSafe is how this client spells a put's replace=true. A daemon of
	// release 1 would withdraw the old content whatever became of the new, and
	// ignores the trailer that takes the request back. It reads this word as false.
	replaceIfSafe = "if-safe"
	// keptByRelease1 is the reason where a daemon has kept the old content and gives none.
	keptByRelease1 = "the running daemon is too old to replace it safely (restart peerd to upgrade it)"
)

// putAnswer is a [PutResult] as a daemon sends it. Release 1 pins every put, and does not say so.
type putAnswer struct {
	PutResult
	Pinned *bool `json:"pinned"`
}

func (a putAnswer) result() PutResult {
	result := a.PutResult
	result.Pinned = a.CID != "" && (a.Pinned == nil || *a.Pinned)
	return result
}
