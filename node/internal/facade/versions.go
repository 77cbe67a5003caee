package facade

import (
	"context"

	"peerd/internal/fileref"
	"peerd/internal/names"
	"peerd/internal/task"
	"peerd/internal/usecase"
)

// Versions is [usecase.Peer.Versions].
func (p *Peer) Versions(ctx context.Context, typed string) ([]names.Version, error) {
	return call(ctx, p, func(t *task.Task) ([]names.Version, error) { return p.logic.Versions(t, typed) })
}

// ResolveVersion is [usecase.Peer.ResolveVersion].
func (p *Peer) ResolveVersion(ctx context.Context, typed string, number int) (fileref.Ref, error) {
	return call(ctx, p, func(t *task.Task) (fileref.Ref, error) { return p.logic.ResolveVersion(t, typed, number) })
}

// Restore is [usecase.Peer.Restore].
func (p *Peer) Restore(ctx context.Context, typed string, number int) (usecase.Restoration, error) {
	return call(ctx, p, func(t *task.Task) (usecase.Restoration, error) { return p.logic.Restore(t, typed, number) })
}

// RemoveVersion is [usecase.Peer.RemoveVersion].
func (p *Peer) RemoveVersion(ctx context.Context, typed string, number int) (usecase.Removal, error) {
	return call(ctx, p, func(t *task.Task) (usecase.Removal, error) { return p.logic.RemoveVersion(t, typed, number) })
}

// RemoveAllVersions is [usecase.Peer.RemoveAllVersions].
func (p *Peer) RemoveAllVersions(ctx context.Context, typed string) (usecase.Removal, error) {
	return call(ctx, p, func(t *task.Task) (usecase.Removal, error) { return p.logic.RemoveAllVersions(t, typed) })
}
