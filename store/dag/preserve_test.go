package dag

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipld/unixfs"

	"peerd/internal/lab/testkit"
	"peerd/internal/tree"
)

func TestAShardedFolderKeepsItsModeAndTime(t *testing.T) {
	meta := tree.Meta{Time: time.Unix(-1, 999)}
	meta.SetUnixMode(0o3000)
	m := newMemory()
	root, _ := m.importTree(t, func(s tree.Sink) error {
		err := s.Enter("", meta)
		for i := range 1500 {
			err = errors.Join(err, s.File(fmt.Sprintf("%0200d", i), tree.Meta{}, strings.NewReader("")))
		}
		return errors.Join(err, s.Leave())
	})
	top, err := decode(m.blocks[root])
	testkit.Check(t, err)
	var want, got testkit.Recorder
	_, err = m.export(root, &got)
	testkit.Check(t, errors.Join(err, want.Enter("", meta)))
	if top.kind != unixfs.THAMTShard || !strings.HasPrefix(got.String(), want.String()) {
		t.Errorf("a %v came back as %.80q, want %q", top.kind, &got, &want)
	}
}
