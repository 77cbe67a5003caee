package copies

// queueRanks is how many numbers of existing copies the order of fetches tells apart.
const queueRanks = 4

// fetchQueue serves the copies of which the fewest exist first.
type fetchQueue struct {
	waiting [queueRanks]turns
	open    int
}

// next removes the holding whose turn it is, or returns nil.
func (q *fetchQueue) next() *holding {
	for rank := range q.waiting {
		if q.waiting[rank].files.len() > 0 {
			return q.waiting[rank].takeNext()
		}
	}
	return nil
}

// turns is a queue in which files take turns with their parts. The parts of one file
// come from the same few peers, so those of several use more links at once.
type turns struct {
	files set[*holding]
	// waiting has, for each of the files, its parts or else itself.
	waiting map[*holding]*set[*holding]
}

func (t *turns) add(h *holding) {
	file := h.owner()
	if t.files.len() == 0 {
		t.waiting = map[*holding]*set[*holding]{} // a map never gives its memory back
	}
	if t.waiting[file] == nil {
		t.waiting[file] = new(set[*holding])
		t.files.add(file)
	}
	t.waiting[file].add(h)
}

func (t *turns) has(h *holding) bool {
	waiting := t.waiting[h.owner()]
	return waiting != nil && waiting.has(h)
}

// remove takes out a holding that is waiting.
func (t *turns) remove(h *holding) {
	t.waiting[h.owner()].remove(h)
	t.forgetIfDone(h.owner())
}

// takeNext needs a holding to be waiting.
func (t *turns) takeNext() *holding {
	file := t.files.takeOldest()
	t.files.add(file)
	h := t.waiting[file].takeOldest()
	t.forgetIfDone(file)
	return h
}

func (t *turns) forgetIfDone(file *holding) {
	if t.waiting[file].len() == 0 {
		delete(t.waiting, file)
		t.files.remove(file)
	}
}
