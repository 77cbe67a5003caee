package store

// Fault returns why the store cannot take ordinary writes now, such as a disk
// that another program has filled, or nil if it can. It is cheap enough to ask
// every second. Reaching the quota is no fault.
func (s *Store) Fault() error { return checkFree(s.dir, leastFree) }
