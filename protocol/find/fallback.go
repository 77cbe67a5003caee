package find

import (
	"peerd/protocol"
	"peerd/protocol/walk"
)

// fallBack tries the other ways, once the walkers have had their time.
func (f *Finder) fallBack() {
	f.askDHT()
	f.seekFolders()
}

// askDHT offers every provider at once, since the records of dead peers last for two days.
func (f *Finder) askDHT() {
	if f.cancelLookup != nil || !f.cfg.DHT.Enabled() {
		return
	}
	found := func(id protocol.PeerID) {
		if !f.closed && id != f.cfg.Env.Self {
			f.note(ByDHT, walk.Holder{}, nil)
			f.request.Download.Add(walk.Holder{ID: id})
		}
	}
	f.cancelLookup = f.cfg.DHT.Providers(f.request.Key, found, func() { f.cancelLookup, f.dhtAnswered = nil, true })
}

// seekFolders looks for the holders of the folders that the file lies in, since
// only a folder's root is announced. Any of them serves the file's blocks. If no
// folder is known, the next round asks again.
func (f *Finder) seekFolders() {
	applies := f.cfg.Folders != nil && f.parent == nil
	underWay := f.cancelFolders != nil || len(f.folders) > 0
	if !applies || underWay || f.request.Download.Started() {
		return
	}
	f.cancelFolders = f.cfg.Folders(f.request.Key, func(roots []protocol.Key) {
		f.cancelFolders = nil
		if f.closed {
			return
		}
		for _, root := range roots {
			folder := New(f.cfg, Request{Key: root, Download: f.request.Download, Locate: true, Timeout: f.request.Timeout})
			folder.parent = f
			f.folders = append(f.folders, folder)
			folder.Seek()
		}
	})
}
