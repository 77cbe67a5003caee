package store

import (
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"peerd/internal/lab/testkit"
)

// failWrites makes every write through this process's descriptors of a file fail.
func failWrites(t *testing.T, path string) {
	readOnly, err := os.Open(os.DevNull)
	testkit.Check(t, err)
	defer readOnly.Close()
	links, _ := filepath.Glob("/proc/self/fd/*")
	for _, link := range links {
		if target, _ := os.Readlink(link); target == path {
			fd, _ := strconv.Atoi(filepath.Base(link))
			testkit.Check(t, syscall.Dup3(int(readOnly.Fd()), fd, syscall.O_CLOEXEC))
		}
	}
}

func TestARunOutlastsACommitThatFailedAndMayYetBeOnDisk(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	testkit.Check(t, err)
	s := open(t, dir, roomy)
	pin(t, s, 1, sized(1, 5000))
	failWrites(t, filepath.Join(dir, "journal"))

	s.write.Lock()
	c, second := s.begin(), sized(2, 5000)
	at := c.addToRun(second.Cid().Hash(), second.RawData())
	c.point(second.Cid().Hash(), at)
	err = c.commit()
	c.close()
	s.write.Unlock()
	if _, readErr := s.large.read(second.Cid().Hash(), at, nil); err == nil || readErr != nil {
		t.Errorf("the commit gave %v, and a read of its run %v", err, readErr)
	}
}
