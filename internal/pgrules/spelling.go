package pgrules

import (
	"context"
	"fmt"
	"strings"
	"unicode/utf8"
)

// Spelling is a name as SQL that means the same in every session of one database.
type Spelling struct{ Literal, Identifier string }

// Spell fixes the meaning of a name from the configuration. A name that is not ASCII means what a new connection
// takes it for, as it would in the application's own SQL; only such a name costs a round trip.
func (r *Resource) Spell(ctx context.Context, name string) (Spelling, error) {
	if isASCII(name) {
		return spellAsTyped(name), nil
	}
	readIn := func(encoding string) (Spelling, error) {
		return r.spell(ctx, fmt.Sprintf("pg_catalog.convert_from(pg_catalog.decode('%x', 'hex'), %s)", name, encoding))
	}
	spelling, err := readIn("pg_catalog.pg_client_encoding()")
	if isDataError(err) { // these bytes are no text in the session's encoding
		spelling, err = readIn("'UTF8'")
	}
	if isDataError(err) {
		err = fmt.Errorf("the database's encoding cannot hold the name %q; use one that is ASCII: %w", name, err)
	}
	return spelling, err
}

func spellAsTyped(name string) Spelling { return Spelling{QuoteText(name), QuoteName(name)} }

// spell asks the server for the spelling of a text expression's value.
func (r *Resource) spell(ctx context.Context, expression string) (Spelling, error) {
	reply, err := r.read(ctx, "select "+SelectExact("name")+", case when pg_catalog.getdatabaseencoding() <> 'SQL_ASCII' "+
		"then pg_catalog.encode(pg_catalog.convert_to(name, 'UTF8'), 'hex') end from (select "+expression+") as given (name)")
	if err != nil {
		return Spelling{}, err
	}
	stored, unicode := DecodeExact(reply.Rows[0][0]), DecodeExact(reply.Rows[0][1])
	if unicode == "" { // an SQL_ASCII database converts nothing, and takes no Unicode escapes
		return Spelling{QuoteExact(stored), QuoteName(stored)}, nil
	}
	var identifier strings.Builder
	for _, char := range QuoteName(unicode) {
		if char >= utf8.RuneSelf || char == '\\' {
			fmt.Fprintf(&identifier, `\+%06x`, char)
		} else {
			identifier.WriteRune(char)
		}
	}
	return Spelling{QuoteExact(stored), "U&" + identifier.String()}, nil
}
