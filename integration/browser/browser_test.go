package browser

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/launcher"
	"github.com/go-rod/rod/lib/proto"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const patience = 3 * time.Minute

// tab is a page whose failures end the test.
type tab struct {
	*rod.Page
	t *testing.T
}

func newTab(t *testing.T) tab {
	program, err := exec.LookPath(cmp.Or(os.Getenv("CHROMIUM"), "chromium"))
	if err != nil && os.Getenv("CI") != "true" {
		t.Skip("chromium is not installed")
	}
	require.NoError(t, err)
	l := launcher.New().Bin(program).Leakless(false).NoSandbox(os.Geteuid() == 0)
	l.Set("disable-gpu").Set("disable-quic").Set("no-first-run").Set("disable-background-networking").
		Set("disable-component-update").Set("disable-sync").Set("hide-scrollbars")
	address, err := l.Launch()
	require.NoError(t, err)
	t.Cleanup(func() {
		l.Kill()
		l.Cleanup()
	})
	browser := rod.New().ControlURL(address).NoDefaultDevice()
	require.NoError(t, browser.Connect())
	page, err := browser.Page(proto.TargetCreateTarget{})
	require.NoError(t, err)
	tab := tab{page.Timeout(patience).WithPanic(func(failure any) {
		t.Helper()
		t.Fatal(failure)
	}), t}
	tab.MustSetViewport(1200, 900, 1, false)
	return tab
}

// await waits for a visible element whose text matches the pattern.
func (b tab) await(selector, pattern string) {
	b.t.Helper()
	b.MustWait(`(selector, pattern) => [...document.querySelectorAll(selector)].some((e) => e.checkVisibility() && new RegExp(pattern).test(e.innerText))`,
		selector, pattern)
}

func (b tab) click(label string) {
	b.t.Helper()
	b.await("button", label)
	b.MustElementR("button", label).MustClick()
}

func (b tab) prefer(scheme string) {
	features := []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	require.NoError(b.t, proto.EmulationSetEmulatedMedia{Features: features}.Call(b))
}

// lookEverywhere checks that the page fits a desktop and a phone, and follows dark mode.
func (b tab) lookEverywhere(name string) {
	const background = `() => getComputedStyle(document.body).backgroundColor`
	b.look(name+"-desktop", 1200)
	light := b.MustEval(background).Str()
	b.look(name+"-phone", 375)
	b.prefer("dark")
	b.look(name+"-dark", 1200)
	assert.NotEqual(b.t, light, b.MustEval(background).Str())
	b.prefer("light")
}

func (b tab) look(name string, width int) {
	b.MustSetViewport(width, 900, 1, false)
	b.MustEval(`() => document.querySelector("#latency svg").remove()`)
	b.MustElement("#latency svg") // the plots have been drawn at this width
	assert.LessOrEqual(b.t, b.MustEval(`() => document.documentElement.scrollWidth`).Int(), width, "%s scrolls sideways", name)
	if dir := os.Getenv("SCREENSHOTS"); dir != "" {
		b.MustScreenshotFullPage(filepath.Join(dir, name+".png"))
	}
}
