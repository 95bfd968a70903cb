// Package soap finds in a SOAP 1.1 or 1.2 request the things that a cache policy can name.
package soap

import (
	"encoding/xml"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"strings"

	"github.com/xacache/xacache/internal/xmltree"
)

// cacheActor marks a header entry as meant for the cache.
const cacheActor = "com.ibm.websphere.cache"

// Action returns the SOAPAction header, or SOAP 1.2's action parameter, without its quotes.
func Action(header http.Header) (action string, found bool) {
	if values := header["Soapaction"]; len(values) > 0 {
		return strings.Trim(values[0], `"`), true
	}
	_, parameters, _ := mime.ParseMediaType(header.Get("Content-Type"))
	action, found = parameters["action"]
	return action, found
}

type Envelope struct {
	headers   []*xmltree.Element
	operation *xmltree.Element // nil if the body is empty
}

// Value is what one or more elements of the same name hold.
type Value struct {
	// Text is the first element's text, with that of its descendants separated by commas.
	Text string
	// Exact differs between any two values that differ in more than prefixes and indentation.
	Exact string
}

func Parse(body []byte, charset string) (*Envelope, error) {
	document, err := xmltree.Parse(body, charset)
	switch {
	case err != nil:
		return nil, fmt.Errorf("the body is not a SOAP envelope: %w", err)
	case document.GuessedAt > 0:
		return nil, errors.New("the SOAP envelope is not in the encoding that it claims")
	case document.Root.Name.Local != "Envelope":
		return nil, fmt.Errorf("the body is a <%s>, not a SOAP envelope", document.Root.Name.Local)
	}
	var envelope Envelope
	bodies := 0
	for _, child := range document.Root.Children {
		switch child.Name.Local {
		case "Header":
			envelope.headers = append(envelope.headers, child.Children...)
		case "Body":
			if bodies++; len(child.Children) > 0 {
				envelope.operation = child.Children[0]
			}
		}
	}
	if bodies != 1 {
		return nil, fmt.Errorf("the SOAP envelope has %d bodies", bodies)
	}
	return &envelope, nil
}

// Operation returns the name of the body's first element.
func (e *Envelope) Operation() (name xml.Name, found bool) {
	if e.operation == nil {
		return name, false
	}
	return e.operation.Name, true
}

// HasCredentials reports whether the envelope has a WS-Security header.
func (e *Envelope) HasCredentials() bool { return len(named(e.headers, "Security")) > 0 }

// Part returns the operation's parameter of that name, or nil.
func (e *Envelope) Part(name string) (*Value, error) {
	if e.operation == nil {
		return nil, nil
	}
	return valueOf(named(e.operation.Children, name))
}

// HeaderEntry returns the header entry of that name that is addressed to the cache, or nil.
func (e *Envelope) HeaderEntry(name string) (*Value, error) {
	var entries []*xmltree.Element
	for _, entry := range named(e.headers, name) {
		actor, _ := entry.Attr("actor")
		role, _ := entry.Attr("role")
		if strings.Contains(actor, cacheActor) || strings.Contains(role, cacheActor) {
			entries = append(entries, entry)
		}
	}
	return valueOf(entries)
}

func named(elements []*xmltree.Element, name string) (matches []*xmltree.Element) {
	for _, element := range elements {
		if element.Name.Local == name {
			matches = append(matches, element)
		}
	}
	return matches
}

func valueOf(elements []*xmltree.Element) (*Value, error) {
	if len(elements) == 0 {
		return nil, nil
	}
	var exact strings.Builder
	for _, element := range elements {
		if err := writeExact(&exact, element); err != nil {
			return nil, err
		}
	}
	return &Value{Text: text(elements[0]), Exact: exact.String()}, nil
}

func text(element *xmltree.Element) string {
	if len(element.Children) == 0 {
		return element.Text()
	}
	texts := make([]string, len(element.Children))
	for i, child := range element.Children {
		texts[i] = text(child)
	}
	return strings.Join(texts, ",")
}

func writeExact(exact *strings.Builder, element *xmltree.Element) error {
	fmt.Fprintf(exact, "(%q%q", element.Name.Space, element.Name.Local)
	for _, attr := range element.Attrs {
		if attr.Name.Local == "href" || attr.Name.Local == "ref" {
			return fmt.Errorf("<%s> refers to a value elsewhere in the message", element.Name.Local)
		}
		if !xmltree.IsNamespace(attr) {
			fmt.Fprintf(exact, "@%q%q%q", attr.Name.Space, attr.Name.Local, attr.Value)
		}
	}
	for i, run := range element.Runs {
		if len(element.Children) == 0 || strings.TrimSpace(run) != "" {
			fmt.Fprintf(exact, "=%q", run)
		}
		if i < len(element.Children) {
			if err := writeExact(exact, element.Children[i]); err != nil {
				return err
			}
		}
	}
	exact.WriteByte(')')
	return nil
}
