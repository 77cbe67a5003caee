// Package api holds what the control client and server share beyond their
// exported types.
package api

import "encoding/json"

// Note is a message within the tree stream that answers a get or a pin. One
// field is set: first Start, then any number of Passed, and last Result or Error.
type Note struct {
	Start *Start `json:"start,omitempty"`
	// Passed is the bytes of blocks that a pin has got so far.
	Passed int64           `json:"passed,omitempty"`
	Result json.RawMessage `json:"result,omitempty"`
	Error  json.RawMessage `json:"error,omitempty"`
}

// Start says what was found.
type Start struct {
	// Name is what to call it by default: bytes, since it need not be UTF-8.
	Name []byte `json:"name"`
	// Size is exact for a file, and a little too large for a folder.
	Size int64 `json:"size"`
}

// Step is one line of the answer to long work. The last has a result or an error.
type Step struct {
	Done   int64           `json:"done,omitempty"`
	Total  int64           `json:"total,omitempty"`
	Result json.RawMessage `json:"result,omitempty"`
	Error  json.RawMessage `json:"error,omitempty"`
}
