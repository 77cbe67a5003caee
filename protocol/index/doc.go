// Package index finds records by the words of their names and tags.
// docs/internals/search.md is the specification.
//
// A record is filed in the catalog of a hashed ring once for each of its words
// ([Entries]). The owner of a word's hash is its home. [Index.Search] sends one
// sub-query for each word, from peer to peer, so the routes to a home form a
// tree, and the first peer on the way that has a replica answers. An entry holds
// the whole record, so the peer with the shortest list does the join by itself.
//
// Three schemes keep a popular word from overloading anyone: replicas on the
// busiest chain of the tree, pointers at gateways, and shedding. A peer that sees
// no queries runs no timer and sends nothing.
//
// # States
//
// A replica lies in memory, and is in one of four states:
//
//   - loading: it reads the list from the home, and does not answer.
//   - valid: the home has promised to tell it of changes, and it answers.
//   - invalid: the home has told it of one, or the promise has run out. It passes
//     queries on until it has fetched the changes, and with them a new promise.
//   - failed: the home has refused or stayed silent. It loads again after a pause.
//
// # Invariant
//
// Once a put has returned, no replica answers from before it. The home holds back
// its answer to the put until each replica has heard of the change, or its promise
// has run out ([Index.Settle]).
//
// The failure that this guards against is a search that misses a file just put, or
// finds one just removed, because a replica lay on its way. A home that crashes
// cannot keep its promises, so their length bounds how stale a replica can be.
package index
