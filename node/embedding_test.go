package node_test

import (
	"runtime"
	"testing"

	"peerd/node/control"
)

// Programs with a window lock their main goroutine to its thread, where Go refuses to resume a coroutine.
func TestAGoroutineThatIsLockedToItsThreadCanRunAPeer(t *testing.T) {
	t.Parallel()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	p := start(t)
	result := p.putNamed("note", "text", control.PutOptions{})
	p.stop()
	p.run()
	if kind := p.kind(file{cid: result.CID}); kind != "pinned" {
		t.Errorf("after a restart the file is held as %q", kind)
	}
}
