package cachespec

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/xacache/xacache/internal/httpcache"
)

// maxKeyBytes is the length past which a key is replaced by its hash.
const maxKeyBytes = 256

// match is the outcome of an entry's cache-id rules.
type match struct {
	// rule is the first that passed, or nil.
	rule *cacheRule
	// id is the cache id as WebSphere spells it. Different requests can have the same one.
	id string
	// key is what the result is stored under. Each part has its length, so no value can pose as another.
	key string
	// refusal says why the result is not cached, and is nil if it is.
	refusal error
}

// The refusals. Their texts appear in Cache-Status, so they say nothing about the request.
var (
	errNoRule      = refusal("no rule passes")
	errDoNotCache  = refusal("do-not-cache is set")
	errMethod      = refusal("the rule does not key on this method")
	errCredentials = refusal("the rule does not key on the credentials")
	errUpgrade     = refusal("the request is an upgrade")
	errGetWithBody = refusal("the request is a GET with a body")
	errSkipped     = refusal("a request attribute turns caching off")
)

// refusalError is an ordinary reason not to cache, which a client may be told.
type refusalError struct{ reason string }

func refusal(reason string) error { return &refusalError{reason} }

func (r *refusalError) Error() string { return r.reason }

// publicReason returns as much of err as is fit for a response header.
func publicReason(err error) string {
	if r, ok := errors.AsType[*refusalError](err); ok {
		return r.reason
	}
	return "an id cannot be built"
}

func appendPart(key []byte, part string) []byte {
	return append(binary.AppendUvarint(key, uint64(len(part))), part...)
}

func appendParts(key []byte, parts []string) []byte {
	key = binary.AppendUvarint(key, uint64(len(parts)))
	for _, part := range parts {
		key = appendPart(key, part)
	}
	return key
}

// shorten replaces a long key by its hash.
func shorten(key []byte) []byte {
	if len(key) <= maxKeyBytes {
		return key
	}
	sum := sha256.Sum256(key)
	return append(key[:0], sum[:]...)
}

// match finds the rule that decides, and tells rejected, unless nil, about each one before it. The variant
// is whatever else the result depends on.
func (s *subject) match(e *entry, variant string, rejected func(*cacheRule, string)) match {
	s.applied = e
	for _, rule := range e.cacheRules {
		if m, decides := s.try(e, rule, variant, rejected); decides {
			return m
		}
	}
	return match{refusal: errNoRule}
}

// keyed is what a rule's components have put into a key.
type keyed struct{ method, authorization, envelope bool }

func (s *subject) try(e *entry, rule *cacheRule, variant string, rejected func(*cacheRule, string)) (m match, decides bool) {
	var keyRoom [2 * maxKeyBytes]byte
	var idRoom [maxKeyBytes]byte
	key := binary.AppendUvarint(append(keyRoom[:0], e.keyPrefix...), uint64(rule.position))
	id := append(idRoom[:0], e.name...)
	var has keyed
	doubt := cmp.Or(rule.obstacle, e.obstacle)

	for _, c := range rule.components {
		v, verdict, err := s.judge(c)
		key = append(key, byte(verdict))
		switch verdict {
		case failed:
			if rejected != nil {
				rejected(rule, c.whyNot(v))
			}
			return match{}, false
		case unknown:
			doubt = cmp.Or(doubt, err)
		case passed:
			if id = append(append(id, ':'), c.label...); !c.IgnoreValue {
				id = append(append(id, '='), v.text...)
				key = appendParts(appendParts(appendPart(key, v.text), v.items), v.more)
				has.method = has.method || c.Type == TypeRequestType
				has.envelope = has.envelope || c.Type == TypeSOAPEnvelope
				has.authorization = has.authorization || c.header == "Authorization"
			}
		}
	}
	if doubt != nil {
		return match{rule: rule, refusal: doubt}, true
	}
	if rule.generateID != nil {
		call, err := s.call()
		if err != nil {
			return match{rule: rule, refusal: err}, true
		}
		var generated string
		var ok bool
		call.run(func() { generated, ok = rule.generateID(call) })
		if !ok {
			if rejected != nil {
				rejected(rule, "its id generator gave no id")
			}
			return match{}, false
		}
		key, id = appendPart(key, generated), append(append(id, ':'), generated...)
	}

	key = appendPart(key, variant)
	var refusal error
	if s.request != nil {
		key, id, refusal = s.addRequest(key, id, e, rule, has)
	}
	if rule.properties.DoNotCache {
		refusal = errDoNotCache
	}
	key = shorten(key)
	both := string(append(key, id...))
	return match{rule: rule, key: both[:len(key)], id: both[len(key):], refusal: refusal}, true
}

// addRequest completes the key and the id of an HTTP request, and says if it must not be cached after all.
func (s *subject) addRequest(key, id []byte, e *entry, rule *cacheRule, has keyed) (_, _ []byte, refusal error) {
	r, config := s.request, s.rules.config
	key = appendTarget(key, r, !config.IgnoreAuthorization)

	charset := ""
	if !rule.properties.IgnoreCharEncoding {
		if charset = httpcache.Charset(r.Header); charset != "" {
			id = append(append(id, ':'), charset...)
		}
	}
	method := s.method
	getOrPost := method == http.MethodGet || method == http.MethodPost
	if getOrPost && rule.properties.IgnoreGetPost {
		method = ""
	} else if !has.method {
		id = append(append(id, ":requestType="...), method...)
	}
	key = appendPart(appendPart(key, charset), method)

	switch {
	case !getOrPost && !has.method:
		return key, id, errMethod
	case s.method == http.MethodPost && rule.whyPost == "":
		return key, id, errPost
	case r.Header["Upgrade"] != nil:
		return key, id, errUpgrade
	case r.Header["Authorization"] != nil && !has.authorization && !config.IgnoreAuthorization:
		return key, id, errCredentials
	case !s.hasBody():
		return key, id, nil
	case s.method == http.MethodGet:
		return key, id, errGetWithBody
	case e.class == ClassWebService || e.class == ClassJAXRPCClient:
		envelope, err := s.envelope()
		if envelope != nil && envelope.HasCredentials() && !has.envelope && !config.IgnoreAuthorization {
			err = errCredentials
		}
		return key, id, err
	}
	// No component can look into a body that is not a form, so all of it counts. A generator can.
	body := s.body()
	if body.opaque && rule.generateID == nil {
		key = appendPart(key, digest(body.body))
	}
	return key, id, cmp.Or(body.err, body.formErr)
}

// appendTarget adds all that says which URL the client asked for and, if wanted, which certificate it showed.
// Forwarded headers need no trust here: one that a client makes up only gets that client a key of its own.
func appendTarget(key []byte, r *http.Request, certificate bool) []byte {
	scheme := "http"
	if r.TLS != nil {
		scheme = "https"
	}
	key = appendPart(appendPart(key, scheme), cmp.Or(r.URL.Scheme, scheme))
	key = appendPart(appendPart(appendPart(key, r.Host), r.URL.Path), r.URL.RawPath)
	// An outer handler such as http.StripPrefix may have given several paths this one.
	if sent, _, _ := strings.Cut(r.RequestURI, "?"); sent != r.URL.Path && strings.HasPrefix(sent, "/") {
		key = appendPart(appendPart(key, "path"), sent)
	}
	for name, value := range httpcache.ForwardedTarget(r.Header) {
		key = appendPart(appendPart(key, name), value)
	}
	if certificate {
		for name, value := range httpcache.ForwardedCertificate(r.Header) {
			key = appendPart(appendPart(key, name), value)
		}
		if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
			key = appendPart(appendPart(key, "certificate"), digest(r.TLS.PeerCertificates[0].Raw))
		}
	}
	return appendPart(key, "") // no name is empty, so this ends the list
}

// whyNot says why a value failed the component.
func (c *component) whyNot(v value) string {
	name, text := string(c.Type), fmt.Sprintf("%q", v.text)
	if c.ID != "" {
		name += fmt.Sprintf(" %q", c.ID)
	}
	if c.secret {
		text = "a secret"
	}
	switch {
	case !v.present:
		return name + " is required, and absent"
	case v.among(c.NotValues, c.NotRanges):
		return fmt.Sprintf("%s is %s, which a not-value rules out", name, text)
	}
	var wanted []string
	for _, value := range c.Values {
		wanted = append(wanted, fmt.Sprintf("%q", value))
	}
	for _, r := range c.Ranges {
		wanted = append(wanted, fmt.Sprintf("%d..%d", r.Low, r.High))
	}
	return fmt.Sprintf("%s is %s, and not one of %v", name, text, wanted)
}
