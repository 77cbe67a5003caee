package car

import (
	"context"
	"fmt"
	"io"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	gocar "github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"
)

// Writer writes one DAG as a CAR, each block once.
type Writer struct {
	w   io.Writer
	v0  bool
	car storage.WritableCar // nil before the first block
}

// NewWriter returns a writer to w. With v0, a root that can be spelled as a CIDv0 is.
func NewWriter(w io.Writer, v0 bool) *Writer {
	return &Writer{w: struct{ io.Writer }{w}, v0: v0} // go-car would write at offsets if it could
}

// Put verifies a block and writes it. The first is the root.
func (w *Writer) Put(ctx context.Context, b blocks.Block) (err error) {
	c := b.Cid()
	if !matchesHash(c, b.RawData()) {
		return fmt.Errorf("block %s does not match its CID", c)
	}
	if w.car == nil {
		if w.v0 && c.Type() == cid.DagProtobuf {
			c = cid.NewCidV0(c.Hash())
		}
		w.car, err = storage.NewWritable(w.w, []cid.Cid{c}, gocar.WriteAsCarV1(true), gocar.UseWholeCIDs(true))
		if err != nil {
			return err
		}
	}
	return w.car.Put(ctx, c.KeyString(), b.RawData())
}
