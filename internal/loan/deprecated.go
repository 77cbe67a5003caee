// Package loan keeps the name of a type that release 1 shows in the signature of
// store.Store.Borrow. All else is in package bufpool.
package loan

import blocks "github.com/ipfs/go-block-format"

// Block is a block whose buffer never goes back to the pool.
type Block struct{ *blocks.BasicBlock }
