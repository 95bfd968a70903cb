// Package admin serves an operator's view of a transaction manager: one live page, a readiness check, and
// the JSON that txctl uses.
//
// The handler works under any path prefix, with or without [http.StripPrefix]. It shows the ids of
// transactions, the names of resources, caches and hosts, and resources' errors, but no cached key or value. It
// does not authenticate readers, so serve it on a private address or behind your own middleware.
package admin

import (
	"cmp"
	"embed"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/xacache/xacache/internal/ops"
	"github.com/xacache/xacache/internal/settle"
	"github.com/xacache/xacache/internal/telemetry"
	"github.com/xacache/xacache/recovery"
	"github.com/xacache/xacache/txm"
)

//go:embed assets
var assets embed.FS

// Config configures a handler. The zero value works, and is read-only.
type Config struct {
	// Authorize is asked before each action, such as "resolve", and before its preview. It returns who is
	// acting, for the log, or an error, which refuses the request and is not shown to the client. Without
	// it there are no actions.
	//
	// Whoever may act can end transactions against their decision, and write a backup, which holds the
	// cached values, to any new directory that the process can create.
	Authorize func(r *http.Request, action string) (operator string, err error)

	// Logger hears of every action, and of every refusal. The default is the transaction manager's.
	Logger *slog.Logger
}

type handler struct {
	Config
	recoverer *recovery.Recoverer
	desk      ops.Desk
	node      *settle.Node
	board     *telemetry.Board
	origins   http.CrossOriginProtection
}

// New returns the handler for a transaction manager and the caches and spaces among its resources. From
// then on the manager keeps a timeline of each transaction, at a small cost to each.
func New(tm *txm.Manager, config Config) http.Handler {
	h := &handler{Config: config, recoverer: tm.Recovery()}
	h.desk, h.node = ops.Of(h.recoverer)
	h.Logger, h.board = cmp.Or(h.Logger, h.node.Logger), h.node.Telemetry.Board()
	return h
}

// ServeHTTP routes by the end of the path, since the prefix is the host's choice.
func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'self'")

	dir, name := path.Split(r.URL.Path)
	switch {
	case path.Base(dir) == "actions" && slices.Contains(ops.Actions, ops.Action(name)):
		h.serveAction(w, r, ops.Action(name))
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		header.Set("Allow", "GET, HEAD")
		writeError(w, http.StatusMethodNotAllowed, "there is no such action, and this address only takes GET")
	case name == "status.json":
		h.serveStatus(w, r)
	case name == "dashboard.json":
		h.serveDashboard(w, r)
	case name == "replicas.json":
		h.serveReplicas(w, r)
	case name == "ready":
		h.serveReadiness(w)
	case path.Base(dir) == "assets" && name != "":
		http.ServeFileFS(w, r, assets, "assets/"+name)
	case path.Ext(name) != "":
		writeError(w, http.StatusNotFound, "there is no such file")
	default:
		servePage(w, r)
	}
}

func servePage(w http.ResponseWriter, r *http.Request) {
	// The page's links are relative. Only RequestURI still has the path that the browser asked for.
	asked, _, _ := strings.Cut(cmp.Or(r.RequestURI, r.URL.EscapedPath(), "/"), "?")
	if !strings.HasSuffix(asked, "/") {
		w.Header().Set("Location", "./"+path.Base(asked)+"/")
		w.WriteHeader(http.StatusTemporaryRedirect)
		return
	}
	page, _ := assets.ReadFile("assets/page.html") // it is embedded
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = w.Write(page)
}

func (h *handler) serveReadiness(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	if err := h.recoverer.Report().Err(); err != nil {
		w.WriteHeader(http.StatusServiceUnavailable)
		fmt.Fprintln(w, ops.Redact(err.Error()))
		return
	}
	fmt.Fprintln(w, "ready")
}

func writeJSON[T any](w http.ResponseWriter, code int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}

func writeError(w http.ResponseWriter, code int, message string) {
	writeJSON(w, code, map[string]string{"error": ops.Redact(message)})
}
