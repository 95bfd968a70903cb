package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"html/template"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/xacache/xacache/admin"
)

const (
	servedClients = 4
	meanThinkTime = 20 * time.Millisecond
	readsPerTurn  = 8
)

//go:embed serve.html
var servePage string

var frame = template.Must(template.New("").Parse(servePage))

// serve runs a workload and serves the admin page until ctx ends. Then it audits the bank.
func serve(ctx context.Context, out io.Writer, dsn, addr string) (err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return fmt.Errorf("%w; give -serve a free address, such as 127.0.0.1:8080", err)
	}
	defer listener.Close()
	site, err := newSite(ctx, dsn)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, site.close()) }()
	b, err := openServedBank(ctx, site.address)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.close()) }()

	server := &http.Server{Handler: b.routes(listener.Addr().(*net.TCPAddr).IP.IsLoopback()), ReadHeaderTimeout: connectTimeout}
	fmt.Fprintf(out, "Using %s.\nOpen http://%s/ to watch, and press Ctrl-C to stop.\n", site.description, listener.Addr())
	fmt.Fprintf(out, "Or try: txctl status --url http://%s/admin/\n", listener.Addr())
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error { return server.Serve(listener) })
	group.Go(func() error { <-running.Done(); return server.Close() })
	for range servedClients {
		group.Go(func() error { b.work(running); return nil })
	}
	if err := group.Wait(); !errors.Is(err, http.ErrServerClosed) {
		return err
	}

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), recoveryTime)
	defer cancel()
	b.clearing.stalled.Store(false)
	if err := b.tm.Recovery().Wait(ctx); err != nil {
		return err
	}
	if len(b.tm.Recovery().Report().Heuristics) > 0 || b.overruled.Load() {
		fmt.Fprintln(out, "No audit, since an operator has stepped in.")
		return nil
	}
	if err := b.audit(ctx); err != nil {
		return err
	}
	fmt.Fprintln(out, "The audit passed.")
	return nil
}

// routes serves the admin page inside a frame with the demo's one control. Anyone who reaches it may act,
// so it allows that only on a loopback address, and only under a name that cannot be another site's.
func (b *servedBank) routes(loopback bool) http.Handler {
	var config admin.Config
	if loopback {
		config.Authorize = func(r *http.Request, action string) (string, error) {
			if host, _, _ := net.SplitHostPort(r.Host); host != "localhost" && !net.ParseIP(host).IsLoopback() {
				return "", errors.New("not a loopback name")
			}
			b.overruled.CompareAndSwap(false, action == "resolve")
			return "demo", nil
		}
	}
	mux := http.NewServeMux()
	mux.Handle("/admin/", admin.New(b.tm, config))
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		_ = frame.Execute(w, b.clearing.stalled.Load()) // fails only if the client has gone
	})
	mux.HandleFunc("POST /{switch}", func(w http.ResponseWriter, r *http.Request) {
		if to := r.PathValue("switch"); to != "stall" && to != "resume" {
			http.NotFound(w, r)
			return
		}
		b.clearing.stalled.Store(r.PathValue("switch") == "stall")
		http.Redirect(w, r, "/", http.StatusSeeOther)
	})
	return new(http.CrossOriginProtection).Handler(mux)
}

// work is one client. Its failures are what the page is there to show.
func (b *servedBank) work(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(rand.N(2 * meanThinkTime)):
		}
		_ = b.pay(context.WithoutCancel(ctx))
		reading, cancel := context.WithTimeout(ctx, meanThinkTime) // a held account must not stop the client
		for range readsPerTurn {
			// Some of these accounts do not exist, so some reads miss.
			_, _, _ = b.balances.Get(reading, rand.Int64N(accounts+1))
		}
		cancel()
	}
}
