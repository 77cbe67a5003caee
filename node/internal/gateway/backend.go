package gateway

import (
	"bytes"
	"context"
	"io"
	"mime"
	"path/filepath"

	boxo "github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/path"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"peerd/internal/fileref"
	"peerd/internal/tree"
	"peerd/node/internal/content"
	"peerd/store/dag"
)

// backend is boxo's, except for plain files: boxo's reader fetches ten blocks
// ahead, also for a HEAD or a range of one byte.
type backend struct{ *boxo.BlocksBackend }

// Get leaves the ranges to [partBody].
func (b backend) Get(ctx context.Context, p path.ImmutablePath, _ ...boxo.ByteRange) (boxo.ContentPathMetadata, *boxo.GetResponse, error) {
	md, file, err := b.open(ctx, p)
	switch {
	case err != nil:
		return md, nil, err
	case file == nil:
		return b.BlocksBackend.Get(ctx, p)
	}
	return md, boxo.NewGetResponseFromReader(io.NopCloser(file), file.Size()), nil
}

func (b backend) Head(ctx context.Context, p path.ImmutablePath) (boxo.ContentPathMetadata, *boxo.HeadResponse, error) {
	md, file, err := b.open(ctx, p)
	switch {
	case err != nil:
		return md, nil, err
	case file == nil:
		return b.BlocksBackend.Head(ctx, p)
	}
	return md, boxo.NewHeadResponseForFile(io.NopCloser(file), file.Size()), nil
}

// IsCached asks no other peer.
func (b backend) IsCached(ctx context.Context, p path.Path) bool {
	v := visitOf(ctx)
	v.offline.Store(true)
	defer v.offline.Store(false)
	immutable, err := path.NewImmutablePath(p)
	if err == nil {
		_, _, err = b.GetBlock(ctx, immutable)
	}
	return err == nil
}

// open returns no file for a folder or a symlink.
func (b backend) open(ctx context.Context, p path.ImmutablePath) (boxo.ContentPathMetadata, body, error) {
	md, err := b.ResolvePath(ctx, p)
	if err != nil {
		return md, nil, err
	}
	v, c := visitOf(ctx), md.LastSegment.RootCid()
	_, held := v.gateway.Peer.File(v.root)
	keep := v.whole && v1(c) == v.root && !held
	var top blocks.Block
	if keep && c.Type() == cid.Raw { // it is all of the file, so one search is enough
		var data bytes.Buffer
		err = v.getWhole(ctx, &data)
		if err == nil {
			top, err = blocks.NewBlockWithCid(data.Bytes(), c)
		}
		keep = false
	} else {
		top, err = v.Get(ctx, c)
	}
	if err != nil {
		return md, nil, err
	}
	file, err := dag.Open(top)
	if file == nil {
		return md, nil, withStatus(err)
	}
	md.ModTime = file.Time()
	if v1(c) == v.root {
		md.ContentType = mime.TypeByExtension(filepath.Ext(v.label))
	}
	if keep {
		return md, &wholeBody{File: file, ctx: ctx, visit: v}, nil
	}
	return md, &partBody{File: file, ctx: ctx, visit: v}, nil
}

// getWhole is a get like any other: it leaves a cached copy, and replicas on the way.
func (v *visit) getWhole(ctx context.Context, w io.Writer) error {
	_, err := v.gateway.Peer.Get(ctx, content.Request{Ref: fileref.Ref{Root: v.root}, Sink: tree.Content{W: w}})
	return withStatus(err)
}
