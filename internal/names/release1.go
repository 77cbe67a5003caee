package names

// upgradeFromRelease1 finds the highest sequence number, which release 1 did not
// keep. It has each folder catalogued again, since release 1 gave twins one name.
// Only a complete upgrade writes the number, so an interrupted one is repeated.
func (l *Ledger) upgradeFromRelease1() error {
	if !l.inherited {
		return nil
	}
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
