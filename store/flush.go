package store

// Flush writes the blocks put so far, so that [Store.Block] finds them. They
// still go if the writer ends without a commit.
func (w *Writer) Flush() error { return w.flush() }

// Stored returns n such that [Store.Block] finds the first n blocks that were put.
// After an error, it may find none of the rest.
func (w *Writer) Stored() (n int) { return w.stored }
