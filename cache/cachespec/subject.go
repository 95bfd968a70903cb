package cachespec

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"strconv"
	"strings"

	"github.com/xacache/xacache/internal/httpcache"
	"github.com/xacache/xacache/internal/httpwrap"
	"github.com/xacache/xacache/internal/member"
	"github.com/xacache/xacache/internal/soap"
)

// subject is the request or command that rules are applied to.
type subject struct {
	rules *rules
	// applied is the entry whose rules are being read. Its name decides how a path is taken apart.
	applied *entry

	// request is replaced by a copy when its body is read, so it is the one to pass on.
	request *http.Request
	method  string
	payload *payload

	command, result any
}

// payload is a request's body, read once.
type payload struct {
	body []byte
	err  error

	form url.Values
	// opaque says that the form's fields are not all that the body holds.
	opaque  bool
	formErr error

	envelope    *soap.Envelope
	envelopeErr error
}

// value is what a component found.
type value struct {
	present bool
	// text goes into ids and is what filters see.
	text string
	// alias is another spelling that filters accept.
	alias string
	// items are those of a list.
	items []string
	// more is whatever else the handler could see there. It goes into the key alone.
	more []string
}

func present(text string) value { return value{present: true, text: text} }

func presentUnlessEmpty(text string) value { return value{present: text != "", text: text} }

func firstOf(values []string) value {
	if len(values) == 0 {
		return value{}
	}
	return value{present: true, text: values[0], more: values[1:]}
}

func digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// read returns a component's value. An error means that it cannot be known, which is not the same as absent.
func (s *subject) read(c *component) (value, error) {
	if c.obstacle != nil {
		return value{}, c.obstacle
	}
	r := s.request
	switch c.Type {
	case TypeParameter, TypeParameterList:
		return s.parameter(c)
	case TypeHeader:
		if c.header == "Host" {
			return presentUnlessEmpty(r.Host), nil
		}
		return pick(firstOf(r.Header[c.header]), r.Header[c.header], c), nil
	case TypePathInfo:
		if s.applied.noPathInfo != nil {
			return value{}, s.applied.noPathInfo
		}
		return chained(presentUnlessEmpty(s.route().pathInfo), c)
	case TypeServletPath:
		return chained(present(s.route().servletPath), c)
	case TypeRequestType:
		return chained(present(s.method), c)
	case TypeAttribute, TypeTilesAttribute:
		return s.attribute(c)
	case TypeCookie:
		var values []string
		for _, cookie := range r.CookiesNamed(c.ID) {
			values = append(values, cookie.Value)
		}
		return chained(firstOf(values), c)
	case TypeSession:
		return follow(s.rules.config.Session(r, c.ID), c)
	case TypeSessionID:
		return chained(presentUnlessEmpty(s.rules.config.SessionID(r)), c)
	case TypeLocale:
		return follow(httpcache.PreferredLocale(r.Header), c)
	case TypeMethod, TypeField:
		owner := s.command
		if s.result != nil && !member.Has(reflect.TypeOf(owner), c.ID) {
			owner = s.result
		}
		found, err := member.Get(owner, c.ID)
		if err != nil {
			return value{}, err
		}
		return follow(found, c)
	case TypeSOAPAction:
		action, found := soap.Action(r.Header)
		return value{present: found, text: action}, nil
	}
	return s.readEnvelope(c)
}

func chained(v value, c *component) (value, error) {
	if !v.present || len(c.Chain) == 0 {
		return v, nil
	}
	return follow(v.text, c)
}

// follow applies a component's index and chain to a Go value, and returns the text of what it reaches.
func follow(found any, c *component) (v value, err error) {
	if c.Index != nil {
		if items, _ := member.Items(found); *c.Index >= 0 && *c.Index < len(items) {
			found = items[*c.Index]
		}
	}
	for _, name := range c.Chain {
		if found, err = member.Get(found, name); err != nil {
			return value{}, err
		}
	}
	if member.IsNil(found) {
		return value{}, nil
	}
	if c.IgnoreValue && !c.filters() {
		return present(""), nil // it need not have a text
	}
	items, isList := member.Items(found)
	if !isList {
		text, err := member.Text(found)
		return present(text), err
	}
	for i, item := range items {
		if member.IsNil(item) {
			v.more = append(v.more, strconv.Itoa(i))
			continue
		}
		text, err := member.Text(item)
		if err != nil {
			return value{}, err
		}
		v.items = append(v.items, text)
	}
	v.present, v.text = true, strings.Join(v.items, ",")
	return v, nil
}

func (s *subject) hasBody() bool {
	r := s.request
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		return r.ContentLength != 0
	}
	return r.Body != nil && r.Body != http.NoBody
}

// body reads the request's body, and leaves it for the handler.
func (s *subject) body() *payload {
	if s.payload != nil {
		return s.payload
	}
	r, p := new(*s.request), &payload{}
	s.request, s.payload = r, p
	if p.body, p.err = httpcache.ReadBody(r, s.rules.config.MaxRequestBytes); p.err != nil {
		p.formErr, p.envelopeErr = p.err, p.err
		return p
	}
	isForm, boundary := httpcache.FormType(r.Header.Get("Content-Type"))
	parsedByGo := boundary != "" || r.Method == http.MethodPost || r.Method == http.MethodPut || r.Method == http.MethodPatch
	switch {
	case !isForm || !parsedByGo:
		p.opaque = len(p.body) > 0
	case len(p.body) > 0:
		p.form, p.opaque, p.formErr = httpcache.ParseForm(p.body, boundary)
	default: // an earlier handler may have parsed it
		p.form = r.PostForm
	}
	taken := len(p.body) == 0 && r.ContentLength > 0 && len(p.form) == 0
	if taken || r.MultipartForm != nil && len(r.MultipartForm.File) > 0 {
		p.err = errBodyTaken
	}
	if taken {
		p.formErr, p.envelopeErr = p.err, p.err
	}
	return p
}

var errBodyTaken = errors.New("an earlier handler has read the request body")

// envelope returns the request's SOAP envelope, or nil if it has no body.
func (s *subject) envelope() (*soap.Envelope, error) {
	p := s.body()
	if p.envelope == nil && p.envelopeErr == nil && len(p.body) > 0 {
		p.envelope, p.envelopeErr = soap.Parse(p.body, httpcache.Charset(s.request.Header))
	}
	return p.envelope, p.envelopeErr
}

func (s *subject) readEnvelope(c *component) (value, error) {
	envelope, err := s.envelope()
	if envelope == nil {
		return value{}, err
	}
	var found *soap.Value
	switch c.Type {
	case TypeSOAPEnvelope:
		if strings.EqualFold(c.ID, "Literal") {
			return present(string(s.payload.body)), nil
		}
		return present(digest(s.payload.body)), nil
	case TypeServiceOperation, TypeOperation:
		name, ok := envelope.Operation()
		if name.Space == "" {
			return value{present: ok, text: name.Local}, nil
		}
		return value{present: true, text: name.Space + ":" + name.Local, alias: name.Local}, nil
	case TypeSOAPHeaderEntry:
		found, err = envelope.HeaderEntry(c.ID)
	default:
		found, err = envelope.Part(c.ID)
	}
	if found == nil {
		return value{}, err
	}
	return value{present: true, text: found.Text, more: []string{found.Exact}}, nil
}

// call returns what a generator is given.
func (s *subject) call() (Call, error) {
	if s.request == nil {
		return Call{Command: s.command, Result: s.result}, nil
	}
	r := s.request.Clone(s.request.Context())
	if s.hasBody() {
		p := s.body()
		if p.err != nil {
			return Call{}, p.err
		}
		r.Body = io.NopCloser(bytes.NewReader(p.body))
	}
	return Call{Request: r}, nil
}

// run calls a generator, and removes the files of any upload that it parses.
func (c Call) run(generator func()) {
	if c.Request == nil {
		generator()
		return
	}
	httpwrap.Lend(c.Request, generator)
}
