package main

import (
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"peerd/internal/text"
)

// progress draws a bar on standard error, if that is a terminal.
type progress struct {
	label string

	mu     sync.Mutex // a failed put may report once more after it has returned
	screen *mpb.Progress
	bar    *mpb.Bar
	ended  bool
}

// callback returns nil if there is nobody to watch.
func (p *progress) callback() func(done, total int64) {
	if !isTerminal(os.Stderr) {
		return nil
	}
	return p.update
}

func (p *progress) update(done, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ended {
		return
	}
	if p.bar == nil {
		p.start(total)
	}
	if total > 0 && done >= total {
		p.bar.SetTotal(done+1, false) // 100% waits until the command has succeeded
	}
	p.bar.SetCurrent(done)
}

func (p *progress) start(total int64) {
	began := time.Now()
	var took time.Duration // fixed once the bar is complete
	figures := func(s decor.Statistics) string {
		if !s.Completed || took == 0 {
			took = time.Since(began)
		}
		rate := float64(s.Current) / took.Seconds()
		line := fmt.Sprintf("%8s %10s", text.Size(s.Current), text.Size(int64(rate))+"/s")
		switch {
		case s.Completed:
			return fmt.Sprintf("100%% %s  in %-8s", line, took.Round(100*time.Millisecond))
		case s.Total <= 0 || rate == 0:
			return fmt.Sprintf("     %s  %-11s", line, "")
		}
		left := time.Duration(float64(s.Total-s.Current) / rate * float64(time.Second)).Round(time.Second)
		return fmt.Sprintf("%3d%% %s  %-11s", 100*s.Current/s.Total, line, left.String()+" left")
	}
	p.screen = mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(40))
	p.bar = p.screen.AddBar(0, mpb.PrependDecorators(decor.Name(p.label)), mpb.AppendDecorators(decor.Any(figures)))
	p.bar.SetTotal(total, false)
}

// note prints above the bar.
func (p *progress) note(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar == nil || p.ended {
		note(format, args...)
		return
	}
	fmt.Fprintln(p.screen, text.Printable(fmt.Sprintf(format, args...)))
}

// end fills the bar if the command succeeded, with size as its last figure.
func (p *progress) end(size int64, err error) {
	if err == nil && p.callback() != nil {
		p.update(size, size)
	}
	p.stop(err == nil)
}

// finish fills the bar before the command has ended, to make room for a question.
func (p *progress) finish() { p.stop(true) }

func (p *progress) stop(full bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	drawing := p.bar != nil && !p.ended
	p.ended = true
	if !drawing {
		return
	}
	if full {
		p.bar.SetTotal(-1, true)
	} else {
		p.bar.Abort(false)
	}
	p.screen.Wait()
}
