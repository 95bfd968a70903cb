// Package xmltree reads a small XML document, in any common encoding, into a tree that remembers its lines.
// It never fetches a DTD, and expands no entity but XML's own five.
package xmltree

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"
)

// MaxDepth is how deeply elements may nest.
const MaxDepth = 64

type Document struct {
	Root *Element
	// GuessedAt is the first line that was not UTF-8 in a document that claimed to be, or zero. Such
	// bytes are read as Windows-1252.
	GuessedAt int
}

type Element struct {
	Name     xml.Name
	Attrs    []xml.Attr
	Line     int
	Children []*Element
	// Runs[i] is the text before Children[i], and the last run is the text before the end tag.
	Runs []string
}

// Error is a fault in a document.
type Error struct {
	Line    int
	Message string // the cause and the remedy
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Message) }

// Attr returns the attribute with that local name, in any namespace.
func (e *Element) Attr(name string) (value string, found bool) {
	for _, attr := range e.Attrs {
		if attr.Name.Local == name && !IsNamespace(attr) {
			return attr.Value, true
		}
	}
	return "", false
}

// IsNamespace reports whether attr declares a namespace.
func IsNamespace(attr xml.Attr) bool {
	return attr.Name.Space == "xmlns" || attr.Name == xml.Name{Local: "xmlns"}
}

// Text returns the element's own runs of text, each trimmed, joined.
func (e *Element) Text() string {
	var text strings.Builder
	for _, run := range e.Runs {
		text.WriteString(strings.TrimSpace(run))
	}
	return text.String()
}

// Parse reads a document. A charset, unless empty, overrides the document's declaration, as that of an
// HTTP message does. The error is an [*Error].
func Parse(data []byte, charset string) (*Document, error) {
	data, guessedAt, err := toUTF8(data, charset)
	if err != nil {
		return nil, err
	}
	root, err := parseUTF8(data)
	if err != nil {
		return nil, err
	}
	return &Document{Root: root, GuessedAt: guessedAt}, nil
}

func parseUTF8(data []byte) (*Element, error) {
	decoder := xml.NewDecoder(bytes.NewReader(data))
	var root *Element
	var open []*Element
	var run []byte
	endRun := func() {
		current := open[len(open)-1]
		current.Runs, run = append(current.Runs, string(run)), run[:0]
	}
	for {
		line, _ := decoder.InputPos()
		token, err := decoder.Token()
		switch {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, &Error{1, "there is no XML element; check that this is the right file"}
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			line, _ = decoder.InputPos()
			return nil, syntaxError(line, err)
		}

		switch token := token.(type) {
		case xml.StartElement:
			element := &Element{Name: token.Name, Attrs: token.Attr, Line: line}
			switch {
			case len(open) == MaxDepth:
				return nil, &Error{line, fmt.Sprintf("elements nest more than %d deep; look for missing end tags", MaxDepth)}
			case len(open) > 0:
				endRun()
				parent := open[len(open)-1]
				parent.Children = append(parent.Children, element)
			case root != nil:
				return nil, &Error{line, fmt.Sprintf("<%s> follows the end of the document; move it inside <%s>", token.Name.Local, root.Name.Local)}
			default:
				root = element
			}
			open = append(open, element)
		case xml.EndElement:
			endRun()
			open = open[:len(open)-1]
		case xml.CharData:
			if len(open) > 0 {
				run = append(run, token...)
			} else if text := bytes.TrimSpace(token); len(text) > 0 {
				blank, _, _ := bytes.Cut(token, text)
				line += bytes.Count(blank, []byte("\n"))
				return nil, &Error{line, fmt.Sprintf("the text %.40q is outside the root element; remove it, or make it a comment", text)}
			}
		}
	}
}

func syntaxError(line int, err error) *Error {
	cause := err.Error()
	if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
		cause = syntax.Msg
	}
	remedy := "correct the markup at or before this line"
	switch {
	case strings.Contains(cause, "entity"):
		remedy = "write & as &amp;, and replace an entity of your own by its text, since none is expanded or fetched"
	case strings.Contains(cause, "EOF"):
		remedy = "add the missing end tags, or check that the file is whole"
	}
	return &Error{line, fmt.Sprintf("this is not well-formed XML (%s); %s", cause, remedy)}
}
