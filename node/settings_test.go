package node_test

import "testing"

// Under the race detector, this finds a service that reads the settings while they change.
func TestASettingChangesRightAfterTheStart(t *testing.T) {
	t.Parallel()
	for range 5 {
		p := start(t)
		if p.set("capacity", "2MiB"); p.status().CapacityBytes != 2<<20 {
			t.Fatalf("status: %+v", p.status())
		}
		p.stop()
	}
}
