package pgrules

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode/utf8"
)

// QuoteText returns text as an SQL literal, whatever standard_conforming_strings and backslash_quote say. The
// server reads what is not ASCII in the session's client_encoding, as it does a name from QuoteName. Text that
// must mean the same in every session needs QuoteExact.
func QuoteText(text string) string {
	if !isASCII(text) && strings.Contains(text, `\`) {
		// In encodings such as SJIS a backslash can be read as the second byte of a character, so it escapes nothing.
		return DollarQuote(text)
	}
	return "E'" + strings.ReplaceAll(strings.ReplaceAll(text, `\`, `\\`), `'`, `''`) + "'"
}

// QuoteExact returns an SQL literal that is all ASCII, and that the server stores as exactly the bytes of text,
// whatever the session's settings. The server refuses bytes that are not valid in the database's encoding.
func QuoteExact(text string) string {
	literal := []byte("E'")
	for _, b := range []byte(text) {
		if b >= utf8.RuneSelf || b < ' ' || b == '\\' || b == '\'' {
			literal = fmt.Appendf(literal, `\x%02x`, b)
		} else {
			literal = append(literal, b)
		}
	}
	return string(literal) + "'"
}

// SelectExact returns a column with the stored bytes of a text expression, which no client_encoding converts
// or refuses. DecodeExact reads it.
func SelectExact(expression string) string {
	return "pg_catalog.encode(pg_catalog.convert_to((" + expression + ")::pg_catalog.text, 'SQL_ASCII'), 'hex')"
}

// DecodeExact returns the text in a column from SelectExact.
func DecodeExact(column string) string {
	text, _ := hex.DecodeString(column) // the server made it
	return string(text)
}

// DollarQuote returns text between dollar quotes whose tag it does not contain. It suits the body of a function.
func DollarQuote(text string) string {
	tag := "$body"
	for strings.Contains(text, tag) {
		tag += "_"
	}
	return tag + "$" + text + tag + "$"
}

// quoteUnsplittable is QuoteText with the semicolons escaped, for the programs that split a script at each one.
func quoteUnsplittable(text string) string {
	literal := QuoteText(text)
	if !strings.HasPrefix(literal, "E'") {
		return literal // dollar quotes have no escapes
	}
	return strings.ReplaceAll(literal, ";", `\073`)
}

// QuoteName returns name as an SQL identifier.
func QuoteName(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf })
}
