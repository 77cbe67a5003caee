// Package ring arranges peers on a circle of byte-string keys. A peer owns the
// keys from its position up to its successor's, knows seven peers on each side,
// and keeps fingers 1, 2, 4, ... peers ahead, so that any key is a logarithmic
// number of hops away however crowded the positions are. The ring repairs itself
// after crashes and merges after a partition. docs/internals/ring.md is the specification.
//
// A peer may be on several rings, told apart by [Config.Instance]:
//
//   - On an ordered ring, newcomers join beside their nearest peer and boundaries
//     move to even out the load.
//   - On a hashed ring, boundaries stay put ([Fixed]), and each peer's
//     [Config.Position] is the [Hash] of its ID.
//
// Call [Ring.Found] on the first peer, and [Ring.Meet] on the others.
//
// To reach a key's owner, call [Ring.Locate]; or forward your own messages by
// [Ring.NextHop] until [Ring.Owns] is true, and call [Ring.Suspect] and
// [Ring.Detour] on a hop that stays silent. [Ring.Watch] tells when the range or
// the peers on either side change.
//
// # States
//
//   - outside: the peer has yet to join. It looks for a member, and a position.
//   - inside: it is a member, and owns a range.
//   - aside: it owns nothing, but follows some members, so that it can locate keys
//     until it rejoins.
//   - left: it has gone for good, and does no upkeep.
//
// To each peer, another member is alive, or a suspect that is being pinged, or
// failed. A failed one stays a contact, which is tried again for a day.
//
// # Invariant
//
// Only a peer's own word makes it another's nearest neighbour, and of two words
// about a peer the later version wins. So once failures stop, peers that can reach
// each other settle on one ring, on which each key has one owner.
//
// The failure that this guards against is hearsay that never dies: a crashed peer,
// or an old position, that neighbours keep copying back into each other's views,
// so that some keys have an owner who never answers.
//
// Until the ring has settled, ownership is only each peer's belief, and two peers
// may both believe it. Package catalog stores records safely on top of that. The
// ring itself writes nothing, so no answer to a ping waits for a disk.
package ring
