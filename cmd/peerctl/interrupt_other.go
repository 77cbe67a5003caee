//go:build !linux

package main

import "time"

// awaitSignals gives an interrupt that is on its way the time to arrive. These
// systems have no way to ask whether there is one.
func awaitSignals() { time.Sleep(50 * time.Millisecond) }
