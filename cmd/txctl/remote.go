package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/xacache/xacache/internal/ops"
)

const maxReplyBytes = 64 << 20

// remote is a running service's admin handler.
type remote struct {
	base   *url.URL
	header http.Header
}

// A redirect would turn an action into a GET, or take its credentials elsewhere.
var client = &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

func newRemote(address string, headers []string) (*remote, error) {
	base, err := url.Parse(address)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Host == "" {
		return nil, usagef("the service's URL does not parse; write it like http://127.0.0.1:8080/admin/")
	}
	r := &remote{base: base, header: http.Header{"Content-Type": {"application/json"}}}
	if token := os.Getenv("TXCTL_TOKEN"); token != "" {
		r.header.Set("Authorization", "Bearer "+token)
	}
	for _, header := range headers {
		name, value, ok := strings.Cut(header, ":")
		if !ok {
			return nil, usagef("a header has no colon; write it as 'Name: value'")
		}
		r.header.Set(name, strings.TrimSpace(value))
	}
	return r, nil
}

func (r *remote) report(ctx context.Context, only string) (ops.Status, error) {
	address := r.base.JoinPath("status.json")
	address.RawQuery = url.Values{"id": {only}}.Encode()
	status, err := call[ops.Status](ctx, r, http.MethodGet, address, nil)
	if err == nil && status.Node == "" {
		err = notTheHandler(address, "other JSON")
	}
	return status, err
}

func (r *remote) Roster(ctx context.Context) (ops.Roster, error) {
	address := r.base.JoinPath("replicas.json")
	roster, err := call[ops.Roster](ctx, r, http.MethodGet, address, nil)
	if err == nil && roster.Replicas == nil {
		err = notTheHandler(address, "other JSON")
	}
	return roster, err
}

func (r *remote) Do(ctx context.Context, request ops.Request) (ops.Plan, error) {
	body, _ := json.Marshal(request) // cannot fail for this type
	address := r.base.JoinPath("actions", string(request.Action))
	plan, err := call[ops.Plan](ctx, r, http.MethodPost, address, body)
	if err == nil && plan.Digest == "" {
		err = notTheHandler(address, "other JSON")
	}
	return plan, err
}

func call[T any](ctx context.Context, r *remote, method string, address *url.URL, body []byte) (reply T, err error) {
	request, err := http.NewRequestWithContext(ctx, method, address.String(), bytes.NewReader(body))
	if err != nil {
		return reply, err
	}
	request.Header = r.header.Clone()
	response, err := client.Do(request)
	if err != nil {
		return reply, fmt.Errorf("no answer from the service: %w; if it is stopped, use --dir", err)
	}
	defer response.Body.Close()
	decoder := json.NewDecoder(io.LimitReader(response.Body, maxReplyBytes))
	if response.StatusCode == http.StatusOK && decoder.Decode(&reply) == nil {
		return reply, nil
	}
	var failure struct{ Error string }
	if decoder.Decode(&failure) != nil || failure.Error == "" {
		return reply, notTheHandler(address, response.Status)
	}
	switch response.StatusCode {
	case http.StatusNotFound:
		return reply, ops.NotFound("%s", failure.Error)
	case http.StatusConflict, http.StatusForbidden:
		return reply, ops.Refuse("%s", failure.Error)
	}
	return reply, fmt.Errorf("the service says: %s", failure.Error)
}

func notTheHandler(address *url.URL, answer string) error {
	return fmt.Errorf("%s answered with %s, and not as an admin handler does; check the path and the credentials", address.Redacted(), answer)
}
