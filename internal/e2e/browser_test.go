//go:build linux

package e2e

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	cdplog "github.com/chromedp/cdproto/log"
	cdpnetwork "github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"peerd/internal/lab/testkit"
)

// browser is one tab of a real Chromium that can reach nothing but loopback.
type browser struct {
	t         *testing.T
	ctx       context.Context
	downloads string

	mu     sync.Mutex
	faults []string // exceptions, breaches of the page's policy, and requests to elsewhere
}

func newBrowser(t *testing.T) *browser {
	if testing.Short() {
		t.Skip("it runs a browser")
	}
	testkit.Need(t, "chromium")
	b := &browser{t: t, downloads: t.TempDir()}
	ctx, stopAll := chromedp.NewExecAllocator(context.Background(), slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath("chromium"), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.WindowSize(1280, 900), chromedp.WSURLReadTimeout(testkit.Patience),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("force-prefers-reduced-motion", true),
	})...)
	t.Cleanup(stopAll)
	var stopTab func()
	b.ctx, stopTab = chromedp.NewContext(ctx, chromedp.WithListener(b.hear))
	t.Cleanup(stopTab)
	testkit.Check(t, chromedp.Do(b.ctx))
	_, err := chromedp.CallBrowser(b.ctx, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{
		Behavior: cdpbrowser.SetDownloadBehaviorBehaviorAllow, DownloadPath: b.downloads,
	})
	testkit.Check(t, err)
	return b
}

func (b *browser) hear(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *runtime.EventExceptionThrown:
		b.faults = append(b.faults, fmt.Sprintf("%s %+v", e.ExceptionDetails.Text, e.ExceptionDetails.Exception))
	case *cdplog.EventEntryAdded:
		if e.Entry.Source == "security" {
			b.faults = append(b.faults, e.Entry.Text)
		}
	case *cdpnetwork.EventRequestWillBeSent:
		if !strings.HasPrefix(e.Request.URL, "http://127.0.0.1:") {
			b.faults = append(b.faults, "a request for "+e.Request.URL)
		}
	}
}

func (b *browser) wantNoFaults() {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.faults) > 0 {
		b.t.Errorf("the page had faults:\n%s", strings.Join(b.faults, "\n"))
	}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testkit.Patience)
	defer cancel()
	testkit.Check(b.t, chromedp.Do(ctx, steps...))
}

// await waits until a script's value contains each phrase.
func (b *browser) await(script string, phrases ...string) {
	b.t.Helper()
	testkit.Eventually(b.t, func() error {
		got, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("(async () => String(await ("+script+")))()", chromedp.EvalAwaitPromise))
		if err == nil && slices.ContainsFunc(phrases, func(s string) bool { return !strings.Contains(got, s) }) {
			err = fmt.Errorf("%s is %q, want %q", script, got, phrases)
		}
		return err
	})
}

// sees waits until an element is in sight and shows each phrase.
func (b *browser) sees(selector string, phrases ...string) {
	b.t.Helper()
	b.await(fmt.Sprintf("[...document.querySelectorAll(%q)].filter((e) => e.checkVisibility()).map((e) => '>' + (e.innerText ?? e.textContent))", selector),
		append(phrases, ">")...)
}

// labelled is a script's test of whether e has a label.
func labelled(label string) string {
	return "(e.ariaLabel ?? e.innerText ?? '').trim() === " + strconv.Quote(label)
}

// click moves the mouse onto the control with this label, once there is one and nothing covers it.
func (b *browser) click(label string) {
	b.t.Helper()
	var at []float64
	testkit.Eventually(b.t, func() (err error) {
		at, err = chromedp.Run(b.ctx, chromedp.Evaluate[[]float64](`[...document.querySelectorAll('a, button, label')].filter((e) => `+labelled(label)+`).flatMap((e) => {
			e.scrollIntoView({block: 'center'});
			const box = e.getBoundingClientRect(), at = [box.x + box.width / 2, box.y + box.height / 2];
			return e.contains(document.elementFromPoint(...at)) && !e.closest('[aria-busy]') ? at : [];
		})`))
		if err == nil && len(at) == 0 {
			err = fmt.Errorf("nothing to click is labelled %q", label)
		}
		return err
	})
	b.do(chromedp.MouseClickXY(at[0], at[1]))
}

// press tabs to the control with this label, and presses Enter.
func (b *browser) press(label string) {
	b.t.Helper()
	testkit.Eventually(b.t, func() error {
		there, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("((e) => e.matches('a, button') && "+labelled(label)+")(document.activeElement)"))
		if err == nil && !there {
			b.do(chromedp.KeyEvent("\t"))
			err = fmt.Errorf("the Tab key does not reach %q", label)
		}
		return err
	})
	b.do(chromedp.KeyEvent("\r"))
}

// drop drags files and folders from the desktop onto the page.
func (b *browser) drop(paths ...string) {
	b.t.Helper()
	for _, step := range []input.DispatchDragEventType{input.DispatchDragEventTypeDragEnter, input.DispatchDragEventTypeDragOver, input.DispatchDragEventTypeDrop} {
		if step == input.DispatchDragEventTypeDrop {
			b.sees("#drop", "Drop to share")
		}
		_, err := chromedp.Call(b.ctx, input.DispatchDragEvent, input.DispatchDragEventParams{
			Type: step, X: 200, Y: 300, Data: &input.DragData{Items: []*input.DragDataItem{}, Files: paths, DragOperationsMask: 1},
		})
		testkit.Check(b.t, err)
	}
}

// downloaded waits for a finished download, and returns its path.
func (b *browser) downloaded(name string) string {
	b.t.Helper()
	path := filepath.Join(b.downloads, name)
	testkit.Eventually(b.t, func() error {
		_, err := os.Stat(path)
		return err
	})
	return path
}

// screen sets the width and the colour scheme.
func (b *browser) screen(width int64, scheme string) {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(width, 900))
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
	testkit.Check(b.t, err)
}

// shoot saves a screenshot if the tests run with -artifacts.
func (b *browser) shoot(name string) {
	b.t.Helper()
	if flag.Lookup("test.artifacts").Value.String() == "true" {
		png, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		testkit.Check(b.t, err)
		testkit.Check(b.t, os.WriteFile(filepath.Join(b.t.ArtifactDir(), name+".png"), png, 0o644))
	}
}
