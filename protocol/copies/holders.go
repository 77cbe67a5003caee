package copies

import (
	"iter"
	"slices"
	"unique"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/protocol/wire"
)

// holders maps a file's few other holders to their states. A peer has one for
// every file, and a Go map would be most of the memory that the file takes.
type holders []holder

type holder struct {
	id    unique.Handle[peer.ID]
	state wire.CopyState
}

func (list holders) index(id peer.ID) int {
	return slices.IndexFunc(list, func(h holder) bool { return h.id.Value() == id })
}

func (list holders) has(id peer.ID) bool { return list.index(id) >= 0 }

// state is unasked for a peer that is not on the list.
func (list holders) state(id peer.ID) wire.CopyState {
	if i := list.index(id); i >= 0 {
		return list[i].state
	}
	return unasked
}

func (list *holders) set(id peer.ID, state wire.CopyState) {
	if i := list.index(id); i >= 0 {
		(*list)[i].state = state
	} else {
		*list = append(*list, holder{unique.Make(id), state})
	}
}

// remove makes a new list, so it may be called while ranging over the old one.
func (list *holders) remove(id peer.ID) {
	if i := list.index(id); i >= 0 {
		*list = slices.Concat((*list)[:i], (*list)[i+1:])
	}
}

func (list holders) all() iter.Seq2[peer.ID, wire.CopyState] {
	return func(yield func(peer.ID, wire.CopyState) bool) {
		for _, h := range list {
			if !yield(h.id.Value(), h.state) {
				return
			}
		}
	}
}
