package store

// Flush writes the blocks put so far, so that [Store.Block] finds them. They
// still go if the writer ends without a commit.
func (w *Writer) Flush() error { return w.flush() }
