package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cache/cachespec"
)

const pagePath = "/item?id=7"

// pages compares a cached page with a handler that does nothing but write the same bytes.
func pages(ctx context.Context, r *runner) error {
	body := []byte(strings.Repeat("<p>tea</p>", 400))
	bare := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html")
		_, _ = w.Write(body)
	})
	few, err := r.policy(0, bare)
	if err != nil {
		return err
	}
	many, err := r.policy(999, bare)
	if err != nil {
		return err
	}

	all, err := r.race(ctx, 1, r.overLoopback("ours", few), r.overLoopback("handler", bare))
	if err != nil {
		return err
	}
	r.cost("time of a 4 KB page hit, over HTTP on loopback", all[0], all[1], 1, atMost(2))
	if all, err = r.race(ctx, 1, recorded("ours", few), recorded("handler", bare), recorded("1,000 entries", many)); err != nil {
		return err
	}
	r.cost("time of a 4 KB page hit, into a recorder", all[0], all[1], 1, atMost(2))
	r.cost("the same with 1,000 policy entries, over one", all[2], all[0], 1, target{})
	return nil
}

// policy returns next behind a policy that caches the page, and has other entries before it.
func (c *closers) policy(others int, next http.Handler) (http.Handler, error) {
	caches, err := cache.NewManager(cache.ManagerConfig{})
	if err != nil {
		return nil, err
	}
	c.onClose(caches.Close)
	const entry = `<cache-entry><class>servlet</class><name>%s</name><cache-id><component id="id" type="parameter"/></cache-id></cache-entry>`
	var file strings.Builder
	for i := range others {
		fmt.Fprintf(&file, entry, fmt.Sprint("/other", i))
	}
	fmt.Fprintf(&file, entry, "/item")
	spec, err := cachespec.Parse(strings.NewReader("<cache>" + file.String() + "</cache>"))
	if err != nil {
		return nil, err
	}
	policy, err := cachespec.New(caches, spec, cachespec.Config{})
	if err != nil {
		return nil, err
	}
	handler := policy.Middleware(next)
	var response *httptest.ResponseRecorder
	for range 2 {
		response = httptest.NewRecorder()
		handler.ServeHTTP(response, httptest.NewRequest(http.MethodGet, pagePath, nil))
	}
	if status := response.Header().Get("Cache-Status"); !strings.Contains(status, "hit") {
		return nil, fmt.Errorf("the page is not cached: Cache-Status is %q", status)
	}
	return handler, nil
}

func recorded(name string, handler http.Handler) contender {
	request := httptest.NewRequest(http.MethodGet, pagePath, nil)
	return contender{name, func(context.Context, *client) error {
		handler.ServeHTTP(httptest.NewRecorder(), request)
		return nil
	}}
}

func (c *closers) overLoopback(name string, handler http.Handler) contender {
	server := httptest.NewServer(handler)
	c.onClose(func() error { server.Close(); return nil })
	return contender{name, func(context.Context, *client) error {
		response, err := server.Client().Get(server.URL + pagePath)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, response.Body)
		return errors.Join(err, response.Body.Close())
	}}
}
