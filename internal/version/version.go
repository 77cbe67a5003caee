// Package version says which build of peerd this is.
package version

import "runtime/debug"

// release may be set with -ldflags "-X peerd/internal/version.release=...".
var release = "0.1.0"

// String returns the release, and the commit if the build recorded it.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, s := range info.Settings {
			if s.Key == "vcs.revision" {
				return release + "+" + s.Value[:min(len(s.Value), 12)]
			}
		}
	}
	return release
}
