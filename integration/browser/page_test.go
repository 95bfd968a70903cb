package browser

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/admin"
	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/wal"
	"github.com/xacache/xacache/xa"
)

const markup = `<img src=x onerror=alert(1)>`

// deserter votes yes, and is never heard from again.
type deserter struct{ xa.Resource }

func (deserter) Name() string                                     { return markup }
func (deserter) Start(context.Context, xa.Xid, xa.Flags) error    { return nil }
func (deserter) End(context.Context, xa.Xid, xa.Flags) error      { return nil }
func (deserter) Prepare(context.Context, xa.Xid) (xa.Vote, error) { return xa.VoteCommit, nil }
func (deserter) Commit(context.Context, xa.Xid, bool) error       { return errors.New(markup) }
func (deserter) Recover(context.Context) ([]xa.Xid, error)        { return nil, errors.New(markup) }

func TestResolvingOnThePage(t *testing.T) {
	b, ctx := newTab(t), t.Context()
	log, err := wal.Open(t.TempDir(), wal.Options{})
	require.NoError(t, err)
	defer log.Close()
	caches, err := cache.NewManager(cache.ManagerConfig{Name: "caches", Log: log})
	require.NoError(t, err)
	defer caches.Close()
	values, err := cache.Create(caches, markup, cache.Config[string, string]{Durable: true})
	require.NoError(t, err)
	jobs, err := space.New(space.Config{Name: "jobs"})
	require.NoError(t, err)
	defer jobs.Close()
	tm, err := txm.Open(ctx, txm.Config{
		Log: log, Resources: []xa.Resource{caches, jobs, deserter{}},
		CompletionTimeout: 100 * time.Millisecond, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(t, err)
	defer tm.Close()
	mux := http.NewServeMux()
	mux.Handle("/look/", admin.New(tm, admin.Config{}))
	mux.Handle("/a/b/", http.StripPrefix("/a/b", admin.New(tm, admin.Config{
		Authorize: func(*http.Request, string) (string, error) { return "test", nil },
	})))
	server := httptest.NewServer(mux)
	defer server.Close()

	b.MustNavigate(server.URL + "/look")
	b.await("#read-only", "Read-only")
	require.NoError(t, tm.Run(ctx, func(ctx context.Context) error {
		_, err := xa.Enlist(ctx, deserter{})
		return errors.Join(err, values.Put(ctx, "secret", "secret"))
	}))
	b.await("#attention", `In doubt[^]*decided: commit`)
	b.await("#caches", regexp.QuoteMeta(markup))
	b.await("#spaces", "jobs")
	assert.Empty(t, b.MustElements("img, #attention button"))
	assert.NotContains(t, b.MustHTML(), "secret")

	b.MustNavigate(server.URL + "/a/b/")
	b.click("Roll back")
	b.await("dialog", "Force it")
	assert.True(t, b.MustElement("#dialog-go").MustDisabled())
	b.look("dialog", 1200)
	b.click("Cancel")
	b.click("Commit")
	b.click("Go ahead")
	b.await("dialog", "is resolved")
	b.click("Close")
	b.await("#health", "Needs an operator")
	require.Len(t, tm.Recovery().Report().Heuristics, 1)

	server.Close()
	b.await("#lost", "Lost contact")
}

func TestStallingTheDemo(t *testing.T) {
	program := filepath.Join(t.TempDir(), "txdemo")
	build := exec.Command("go", "build", "-o", program, "./cmd/txdemo")
	build.Dir = "../.."
	output, err := build.CombinedOutput()
	require.NoError(t, err, "%s", output)
	b := newTab(t)

	demo := exec.CommandContext(t.Context(), program, "-serve", "127.0.0.1:0")
	demo.Cancel, demo.Stderr = func() error { return demo.Process.Signal(os.Interrupt) }, os.Stderr
	stdout, err := demo.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, demo.Start())
	t.Cleanup(func() { _ = demo.Wait() })
	lines, address := bufio.NewReader(stdout), ""
	for address == "" {
		line, err := lines.ReadString('\n')
		require.NoError(t, err)
		address = regexp.MustCompile(`http://\S+`).FindString(line)
	}
	press := func(label, next string) {
		b.MustNavigate(address)
		b.click(label)
		b.MustElementR("button", next)
		b.MustNavigate(address + "admin/")
	}

	b.MustNavigate(address + "admin/")
	b.await("#health", "Healthy")
	b.await("#throughput-now", `committed\s+[1-9]`)
	b.await("#transactions", "bank-db")
	b.await("#caches", `balances[^]*\d%`)
	if os.Getenv("SCREENSHOTS") != "" {
		time.Sleep(50 * time.Second) // to fill the plots
	}
	press("Stall", "Bring it back")
	b.await("#attention", `In doubt[^]*clearing\s+prepared`)
	b.lookEverywhere("stalled")
	press("Bring it back", "Stall")
	b.await("#attention", "recovery is complete[^]*committed 1 ")

	require.NoError(t, demo.Process.Signal(os.Interrupt))
	rest, err := io.ReadAll(lines)
	require.NoError(t, err)
	assert.Contains(t, string(rest), "The audit passed.")
	assert.NoError(t, demo.Wait())
}
