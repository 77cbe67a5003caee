package content

import (
	"time"

	"github.com/ipfs/go-cid"
)

// seekFolders looks for the holders of the folders that the file lies in, since
// only a folder's root is announced. Any of them serves the file's blocks.
func (f *finder) seekFolders() {
	if f.Folders == nil || f.parent != nil || !f.session.State().Progress.IsZero() || !f.inFolders.CompareAndSwap(false, true) {
		return
	}
	f.running.Go(func() {
		folders := f.Folders(f.ctx, f.root)
		f.inFolders.Store(len(folders) > 0) // otherwise the next round asks again
		for _, root := range folders {
			f.running.Go(func() { f.seekFolder(root) })
		}
	})
}

func (f *finder) seekFolder(root cid.Cid) {
	folder := f.newFinder(f.ctx, root, f.session, true)
	folder.parent = f
	defer folder.close()
	for folder.search(); ; {
		select {
		case <-f.ctx.Done():
			return
		case <-time.After(tick):
		}
		if state := f.session.State(); !state.Busy && time.Since(state.Progress) > slowAfter {
			folder.search()
		}
	}
}
