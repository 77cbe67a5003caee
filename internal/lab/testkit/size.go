package testkit

import (
	"flag"
	"os"
	"testing"
)

// Long reports whether PEERD_LONG asks for the tests at their full size.
func Long() bool { return os.Getenv("PEERD_LONG") != "" }

// Size picks how much a test does: usual, or full with PEERD_LONG=1.
func Size(usual, full int) int {
	if Long() {
		return full
	}
	return usual
}

// Heavy skips the test under -short, which is how the race detector runs.
func Heavy(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is slow, and shows the race detector nothing that other tests do not")
	}
}

// Overlap lets more tests run side by side than there are cores, unless
// -parallel says otherwise. It is for a TestMain whose tests mostly wait.
// Under -short they do not, since the race detector makes them compute.
func Overlap() {
	_ = flag.Set("test.parallel", "6") // the testing package defines it
	flag.Parse()
	if testing.Short() {
		_ = flag.Set("test.parallel", "3")
		flag.Parse()
	}
}
