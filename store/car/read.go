// Package car reads and writes CAR files, in which IPFS exchanges DAGs. It
// reads versions 1 and 2, and writes version 1.
package car

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	gocar "github.com/ipld/go-car/v2"

	"peerd/internal/text"
)

// Header and CID sizes are bounded before anything is allocated for them.
const (
	maxHeaderBytes = 1 << 20
	maxCIDBytes    = 2 << 10
)

// reader yields the verified blocks of a CAR, and says where a bad one went wrong.
type reader struct {
	*gocar.BlockReader
	in       *input
	maxBlock int
	count    int
}

// input tells the stream's own end and errors from those of its format.
type input struct {
	r      *bufio.Reader
	offset int64
	err    error
}

func (in *input) Read(p []byte) (int, error) {
	n, err := in.r.Read(p)
	in.offset, in.err = in.offset+int64(n), err
	return n, err
}

func (in *input) ended() bool { return errors.Is(in.err, io.EOF) }

func (in *input) failed() bool { return in.err != nil && !in.ended() }

var compressions = map[string]string{"\x1f\x8b\x08": "gzip", "\x28\xb5\x2f\xfd": "zstd", "\xfd7zXZ": "xz", "PK\x03\x04": "zip"}

func newReader(r io.Reader, maxBlock int) (*reader, error) {
	in := &input{r: bufio.NewReaderSize(r, 64<<10)}
	start, err := in.r.Peek(8)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	for magic, name := range compressions {
		if bytes.HasPrefix(start, []byte(magic)) {
			return nil, fmt.Errorf("this is a %s file and not a CAR file; unpack it first", name)
		}
	}
	// next does the hashing, to name the block that fails.
	sections, err := gocar.NewBlockReader(in, gocar.WithTrustedCAR(true),
		gocar.MaxAllowedHeaderSize(maxHeaderBytes), gocar.MaxAllowedSectionSize(uint64(maxBlock+maxCIDBytes)))
	switch {
	case err == nil:
		return &reader{BlockReader: sections, in: in, maxBlock: maxBlock}, nil
	case in.failed():
		return nil, in.err
	case in.offset == 0:
		return nil, errors.New("this is not a CAR file: it is empty")
	case in.ended():
		return nil, errors.New("this is not a CAR file, or it is truncated within its header; other files are shared with `peerctl put`")
	}
	return nil, errors.New("this is not a CAR file, or its header is damaged; other files are shared with `peerctl put`")
}

// next returns io.EOF after the last block.
func (r *reader) next() (blocks.Block, error) {
	start := r.in.offset
	b, err := r.Next()
	r.count++
	damaged := func(cause string) error {
		return fmt.Errorf("the CAR is damaged: block %d, at byte %d, %s", r.count, start, cause)
	}
	switch {
	case r.in.failed():
		return nil, r.in.err
	case errors.Is(err, io.EOF) && r.in.offset == start:
		return nil, io.EOF
	case err != nil && r.in.ended():
		return nil, fmt.Errorf("the CAR is truncated: it ends after %d bytes, within block %d", r.in.offset, r.count)
	case err != nil:
		return nil, damaged(fmt.Sprintf("has no valid CID, or is larger than the %s that peers exchange", text.Size(int64(r.maxBlock))))
	case len(b.RawData()) > r.maxBlock:
		return nil, fmt.Errorf("block %s is larger than the %s that peers exchange", b.Cid(), text.Size(int64(r.maxBlock)))
	case !matchesHash(b.Cid(), b.RawData()):
		return nil, damaged(fmt.Sprintf("does not match its CID %s", b.Cid()))
	}
	return b, nil
}

func matchesHash(c cid.Cid, data []byte) bool {
	sum, err := c.Prefix().Sum(data)
	return err == nil && sum.Equals(c)
}
