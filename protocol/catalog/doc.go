// Package catalog keeps signed records on a ring, in key order, each on three
// peers: its owner and the two before it, the backups. docs/internals/ring.md is the
// specification.
//
// What is stored is a [wire.Entry]: a record and a prefix, filed under [Key]. On
// the name ring the prefix is empty. On a hashed ring it is a [ring.Hash], so
// that all entries with one prefix lie together on one peer, in name order, and
// [ring.Prefixed] is their span; one record may be filed under many prefixes. Of
// two entries with one key, the higher sequence number wins. A removal is an
// entry like any other, a tombstone, and is kept so that it goes on winning, until
// its publisher declares void both it and all that it has removed (void.go).
//
// [Catalog.Put] writes and [Catalog.Read] reads a page, from any peer. A protocol
// that routes its own queries reads at the owner with [Catalog.ReadHere].
//
// # Invariant
//
// A page that passes as whole has every entry of its span whose put has returned.
// docs/internals/ring.md names the partitions that no peer can detect.
//
// The failure that this guards against is a listing that is silently short. The
// ring gives a peer a range at once, when a boundary moves or a neighbour goes,
// but the entries take time to follow, and may never come.
//
// # States
//
// So a span that the ring says a peer owns is in one of three states:
//
//   - confirmed: the peer has every entry there, and its pages are whole.
//   - awaited: a handover may be on its way, and reads and puts wait.
//   - lost: none has come. Reads and puts work, and no page is whole.
//
// Confirmed ownership begins with the founder of the ring, and passes on in four ways:
//
//   - A handover carries it with the entries (handover.go).
//   - A backup takes it when the owner's process ends (backing.go).
//   - A restart turns it into a claim, which may be out of date. An owner confirms
//     a claim only after a roll call has shown that nearly all its neighbours are
//     there, and it has collected their entries (rollcall.go).
//   - A lost span is confirmed as it is, by [Catalog.AcceptLoss] or at the end of
//     [Config.Patience].
//
// # The disk
//
// Writes wait in a queue, and run on the [protocol.Disk] (queue.go). Reads and the
// ring's upkeep never wait for them. An answer that lets another peer rely on this
// one leaves only when the entries, and any claim to them, are durable.
//
// A peer whose table fails or hangs steps aside: it hands everything over, uses
// the ring as a client, and rejoins when the table works again (health.go).
package catalog
