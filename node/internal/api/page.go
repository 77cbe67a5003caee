package api

import "encoding/json"

// Page is one line of a listing. The last has End or an error, so a listing that
// was cut off never passes as whole.
type Page[E any] struct {
	Entries []E             `json:"entries,omitempty"`
	End     bool            `json:"end,omitempty"`
	Error   json.RawMessage `json:"error,omitempty"`
}
