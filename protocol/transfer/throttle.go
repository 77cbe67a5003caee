package transfer

import (
	"context"
	"io"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"peerd/protocol/wire"
)

const (
	// maxChunk is the most that passes a throttle in one step.
	maxChunk = 256 << 10
	// Background traffic waits until the foreground has been quiet for a while,
	// but makes a step now and then so that it does not look stalled.
	quietAfter = 100 * time.Millisecond
	maxYield   = time.Second
	// Under a limit, whole blocks take turns, of at most longestTurn, since their
	// takers can pass on only whole ones. In a queue of longQueue they share evenly.
	longestTurn = 250 * time.Millisecond
	longQueue   = 3 * time.Second
	// Up to tinyBytes, such as a referral, are charged and need not queue.
	tinyBytes  = 512
	modestRate = 8 << 20 // bytes per second
)

// throttle paces one direction of all transfers.
type throttle struct {
	limiter atomic.Pointer[rate.Limiter] // nil without a limit
	count   func(bytes int)
	// busyUntil is when the foreground's last step stops counting.
	busyUntil moment
	// heldUntil is the same for the last step that the limit held back.
	heldUntil moment
}

func newThrottle(count func(int)) *throttle { return &throttle{count: count} }

func (t *throttle) set(bytesPerSecond int64) {
	old := t.limiter.Load()
	switch {
	case bytesPerSecond <= 0:
		t.limiter.Store(nil)
	case old == nil || old.Limit() != rate.Limit(bytesPerSecond):
		// The burst makes up for sleeps that run late.
		t.limiter.Store(rate.NewLimiter(rate.Limit(bytesPerSecond), int(min(max(bytesPerSecond/10, 1<<10), 1<<30))))
	}
}

// chunk is how many bytes one step may move.
func (t *throttle) chunk() int {
	if l := t.limiter.Load(); l != nil {
		return min(l.Burst()/4, maxChunk)
	}
	return maxChunk
}

// turn is how many bytes one step of sending may move.
func (t *throttle) turn(background bool) int {
	l := t.limiter.Load()
	if l == nil || background || time.Until(t.heldUntil.Load()) > longQueue {
		return t.chunk()
	}
	return max(int(min(float64(l.Limit())*longestTurn.Seconds(), wire.MaxBlockBytes)), t.chunk())
}

func (t *throttle) saturated() bool { return time.Now().Before(t.heldUntil.Load()) }

// timeFor is how long some bytes take at the limit, or without one on a modest link.
func (t *throttle) timeFor(bytes int) time.Duration {
	perSecond := float64(modestRate)
	if l := t.limiter.Load(); l != nil {
		perSecond = float64(l.Limit())
	}
	return time.Duration(min(float64(bytes)/perSecond, 3600) * float64(time.Second))
}

// pass waits until n bytes, at most one turn, may move.
func (t *throttle) pass(ctx context.Context, n int, background bool) error {
	if background {
		for waited := time.Duration(0); waited < maxYield && time.Now().Before(t.busyUntil.Load()); waited += quietAfter {
			if err := sleep(ctx, quietAfter); err != nil {
				return err
			}
		}
	}
	now := time.Now()
	delay := t.charge(now, n)
	if !background {
		t.busyUntil.Store(now.Add(delay + quietAfter))
	}
	t.count(n)
	return awaitTurn(ctx, n, delay)
}

// charge takes n bytes from the limit, and returns how long they have to wait.
func (t *throttle) charge(now time.Time, n int) (delay time.Duration) {
	if l := t.limiter.Load(); l != nil {
		for left := n; left > 0; left -= l.Burst() {
			delay = l.ReserveN(now, min(left, l.Burst())).DelayFrom(now)
		}
	}
	if delay > 0 {
		t.heldUntil.Store(now.Add(delay + quietAfter))
	}
	return delay
}

func awaitTurn(ctx context.Context, n int, delay time.Duration) error {
	if n <= tinyBytes && delay < longQueue {
		return nil
	}
	return sleep(ctx, delay)
}

func sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// paced passes a stream's blocks through a throttle.
type paced struct {
	ctx        context.Context
	stream     Stream
	throttle   *throttle
	background bool
	// progress is called after each read that got bytes. It may be nil.
	progress func()
}

var _ io.ReadWriter = paced{}

func (p paced) Read(buf []byte) (int, error) {
	n, err := p.stream.Read(buf[:min(len(buf), p.throttle.chunk())])
	if n > 0 && err == nil {
		err = p.throttle.pass(p.ctx, n, p.background)
	}
	if n > 0 && p.progress != nil {
		p.progress()
	}
	return n, err
}

func (p paced) Write(buf []byte) (written int, err error) {
	for written < len(buf) {
		chunk := buf[written:min(len(buf), written+p.throttle.turn(p.background))]
		if err := p.throttle.pass(p.ctx, len(chunk), p.background); err != nil {
			return written, err
		}
		_ = p.stream.SetWriteDeadline(time.Now().Add(writeTimeout)) // the write reports a dead stream
		n, err := p.stream.Write(chunk)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}
