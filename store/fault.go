package store

import "peerd/store/internal/kv"

// Fault returns why the store cannot take ordinary writes now, or nil if it can:
// another program has filled the disk, a write has failed, or the folder of
// blocks is not mounted. Removals go on working on a full disk.
// It is cheap enough to ask every second. Reaching the quota is no fault.
func (s *Store) Fault() error {
	if err := s.db.Fault(); err != nil {
		return err
	}
	return s.large.check()
}

// CheckDisk fails with [ErrNoSpace] unless the disk can take size more bytes,
// as far as the quota lets the store grow, and still has a reserve: for the
// batches under way, and for maintenance to rewrite a pack, the journal or some tables.
// It also fails while the folder of blocks is not mounted.
func (s *Store) CheckDisk(size int64) error {
	u := s.Usage()
	reserve := 48<<20 + min(max(u.Capacity/640, 16<<20), 256<<20)
	if err := s.large.check(); err != nil {
		return err
	}
	if err := kv.CheckRoom(s.dir, reserve); err != nil {
		return err
	}
	// The blocks may have a disk of their own.
	return kv.CheckRoom(s.large.dir, min(size, max(u.Capacity-u.Used, 0))+reserve)
}
