package names

import "peerd/protocol/wire"

// noteShortManifests finds the contents whose manifests ask for fewer copies than
// one of their names does. Release 1 let the latest put set the number.
func (s *Service) noteShortManifests(batch []*wire.Publication) {
	for _, p := range batch {
		r := p.GetRecord()
		if !WasPut(r) {
			continue
		}
		wanted := s.cfg.Copies.Standing(CID(r), s.self).Wanted
		if wanted > 0 && wanted < int(r.GetCopies()) {
			s.shortManifests.Add(CID(r))
		}
	}
}

// reviewShortManifests has those raised. That waits for other peers, since a ring of one vouches for no name.
func (s *Service) reviewShortManifests() {
	if !s.hasPeers {
		return
	}
	for _, root := range s.shortManifests.Take() {
		s.reviews.due.Add(root)
	}
}

// upgradeFromRelease1 finds the highest sequence number, which release 1 did not
// keep. It has each folder catalogued again, since release 1 gave twins one name.
// Only a complete upgrade writes the number, so an interrupted one is repeated.
func (l *Ledger) upgradeFromRelease1() error {
	if !l.inherited {
		return nil
	}
	l.upgraded = true
	// The rows are deferred, since a full disk must not stop the start.
	from := ""
	for {
		batch, next, err := l.readBatch("", from)
		if err != nil {
			return err
		}
		if len(batch) == 0 {
			l.deferred = append(l.deferred, l.lastRow())
			return nil
		}
		for _, p := range batch {
			l.last = max(l.last, p.GetRecord().GetSequence())
			if p.GetIndexed() {
				name := p.GetRecord().GetName()
				l.folders[name] = true
				l.deferred = append(l.deferred, Row{folderRow + name, mark})
			}
		}
		from = next
	}
}
