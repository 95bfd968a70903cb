package pgspace

import (
	"encoding/hex"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/xacache/xacache/internal/tuple"
)

// never is the expiry of a lease that has none.
const never = math.MaxInt64

// expiryOfEntry is the expiry of the row e of @entries. As a subquery it is one index lookup, whatever the statistics.
const expiryOfEntry = "coalesce((select a.expires from @amendments a where a.space = e.space and a.id = e.id), e.expires)"

// sql formats a statement. In the format an @ begins one of our names, and $space is the space's. The arguments are
// numbers or SQL.
func (s *Store) sql(format string, arguments ...any) string {
	return fmt.Sprintf(s.names.Replace(format), arguments...)
}

// eachRow is a condition that selects, for each row of source, the one row that lookup finds by its whole key. The
// planner may turn a join or an ANY into a scan of the whole space, when its statistics are from an empty queue.
func eachRow(source, lookup string) string {
	return "ctid = any (array(select (select ctid from " + lookup + ") from " + source + "))"
}

// join returns the texts of the items, between commas.
func join[T any](items []T, text func(T) string) string {
	var joined strings.Builder
	for i, item := range items {
		if i > 0 {
			joined.WriteByte(',')
		}
		joined.WriteString(text(item))
	}
	return joined.String()
}

func numbers[T ~int64 | ~uint64](items []T) string {
	return "'{" + join(items, func(n T) string { return strconv.FormatInt(int64(n), 10) }) + "}'"
}

func termsSQL(terms []tuple.Term) string {
	return "'{" + join(terms, func(t tuple.Term) string { return hex.EncodeToString(t[:]) }) + "}'"
}

func patternsSQL(patterns []tuple.Pattern) string {
	return "array[" + join(patterns, func(p tuple.Pattern) string { return termsSQL(p) }) + "]::pg_catalog.text[]"
}

func bytesSQL(data []byte) string { return `E'\\x` + hex.EncodeToString(data) + "'::pg_catalog.bytea" }

// lifetimeSQL is how many microseconds the lease has left, so that only the server's clock ends it.
func lifetimeSQL(lease tuple.Lease) string {
	if lease.Expires == 0 {
		return "null"
	}
	return strconv.FormatInt(time.Until(time.Unix(0, lease.Expires)).Microseconds(), 10)
}

func (s *Store) expirySQL(lease tuple.Lease) string {
	return s.sql("coalesce(@now() + %s, %d)", lifetimeSQL(lease), int64(never))
}

// number reads a column that the server has formatted as one.
func number(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
}

func bytesOf(text string) []byte {
	data, _ := hex.DecodeString(text) // the server's own encoding
	return data
}

func leaseOf(id, expires string) tuple.Lease {
	lease := tuple.Lease{ID: uint64(number(id))}
	if micros := number(expires); micros != never {
		lease.Expires = min(micros, math.MaxInt64/1000) * 1000
	}
	return lease
}

func termsOf(array string) (terms []tuple.Term) {
	for text := range strings.SplitSeq(strings.Trim(array, "{}"), ",") {
		var term tuple.Term
		copy(term[:], bytesOf(strings.ReplaceAll(text, "-", "")))
		terms = append(terms, term)
	}
	return terms
}
