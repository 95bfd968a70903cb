package pgrules

import (
	"cmp"
	"context"
	"database/sql/driver"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"github.com/xacache/xacache/internal/sqlresource"
)

// wireConn is a sqlresource.WireConn. It relies on a driver's Exec to use the simple protocol when there
// are no arguments, as pgx and lib/pq do, and on nothing more.
type wireConn struct{ sqlresource.Tracked }

// Adopt returns a connection on an idle wire.
func (r *Resource) Adopt(_ context.Context, wire sqlresource.Wire) (sqlresource.WireConn, error) {
	return &wireConn{sqlresource.Track(wire)}, nil
}

// Query sends a statement whose rows matter by itself, and each run of others as one text.
func (c *wireConn) Query(ctx context.Context, statements ...string) (reply Reply, err error) {
	for len(statements) > 0 {
		var rows [][]string
		count := 1
		if returnsRows(statements[0]) {
			rows, err = c.Wire().Rows(ctx, statements[0])
		} else {
			for count < len(statements) && !returnsRows(statements[count]) {
				count++
			}
			err = c.Wire().Exec(ctx, strings.Join(statements[:count], "; "))
		}
		c.follow(ctx, statements[:count], err)
		if err != nil {
			return reply, err
		}
		reply.Rows, statements = append(reply.Rows, rows...), statements[count:]
	}
	return reply, nil
}

func returnsRows(statement string) bool {
	if strings.HasPrefix(statement, lockCall) || strings.HasPrefix(statement, "select where ") {
		return false
	}
	return strings.HasPrefix(statement, "select ") || strings.HasPrefix(statement, "with ") || strings.HasPrefix(statement, "show ")
}

// follow works out the status after statements that were sent as one text.
func (c *wireConn) follow(ctx context.Context, sent []string, err error) {
	last := sent[len(sent)-1]
	ends := last == "commit" || last == "rollback" || strings.HasPrefix(last, "prepare transaction ")
	switch {
	case err != nil:
		c.observe(ctx)
		if c.State == Open && ends && sqlState(err) != "" {
			c.State = Idle // only a failure of the ending itself leaves no aborted transaction
		}
	case ends:
		c.State = Idle
	case strings.HasPrefix(sent[0], "begin"), strings.HasPrefix(last, "rollback to "):
		c.State = Open
	}
}

// observe asks the server. SHOW takes no snapshot.
func (c *wireConn) observe(ctx context.Context) {
	switch err := c.Probe(ctx, "show transaction_isolation"); {
	case sqlState(err) == inFailedTransaction:
		c.State = Aborted
	case err != nil:
		c.State = Broken
	}
}

func (c *wireConn) Failed(ctx context.Context, err error) error {
	c.observe(ctx)
	return err
}

func (c *wireConn) Run(ctx context.Context, statements ...Statement) (Reply, error) {
	return c.Query(ctx, inlined(statements)...)
}

// Commit cannot see the tag, so something always precedes COMMIT, and fails if the transaction has.
func (c *wireConn) Commit(ctx context.Context, first ...Statement) (tag string, err error) {
	text := cmp.Or(strings.Join(inlined(first), "; "), "select")
	if err := ctx.Err(); err != nil {
		return "", NotSent(err)
	}
	err = c.Wire().Exec(ctx, text+"; commit")
	c.follow(ctx, []string{text, "commit"}, err)
	return "", err
}

// inlined returns the statements' texts, with literals for their parameters. Those come in order, and
// after any name that could be mistaken for one.
func inlined(statements []Statement) []string {
	texts := make([]string, len(statements))
	for i, statement := range statements {
		head, tail := statement.SQL, ""
		for n, arg := range slices.Backward(statement.Args) {
			parameter := "$" + strconv.Itoa(n+1)
			at := strings.LastIndex(head, parameter)
			head, tail = head[:at], literalOf(arg)+head[at+len(parameter):]+tail
		}
		texts[i] = head + tail
	}
	return texts
}

func literalOf(arg driver.Value) string {
	switch arg := arg.(type) {
	case string:
		return QuoteText(arg)
	case []byte:
		return `E'\\x` + hex.EncodeToString(arg) + "'"
	}
	return "(" + strconv.FormatInt(arg.(int64), 10) + ")"
}
