//go:build !linux

package disk

import "math"

// FreeInodes returns how many more files can be made. The usual file systems here set no limit.
func FreeInodes(string) (int64, error) { return math.MaxInt64, nil }
