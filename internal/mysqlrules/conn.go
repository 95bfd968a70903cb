package mysqlrules

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/xa"
)

// PrepareOwn readies one of the resource's own connections, whatever defaults the application has chosen.
// wait_timeout keeps a client that has vanished in mid-transaction from holding our locks for hours. The comments
// replace the user's own time limits, the first on MariaDB and the second on MySQL.
const PrepareOwn = "set session autocommit = 1, wait_timeout = 30, completion_type = 'NO_CHAIN', " +
	"sql_select_limit = 18446744073709551615, sql_big_selects = 1, sql_safe_updates = 0, sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION', " +
	"character_set_connection = utf8mb4, character_set_results = @@character_set_client" +
	" /*M! , max_statement_time = 60, idle_transaction_timeout = 4 */ /*!50708 , max_execution_time = 60000 */"

// The statements that bound a transaction on one of the resource's own connections. A read-only server
// refuses ownBegin, as it must: a replica has none of the primary's sessions, and may have yet to apply a commit.
const (
	ownMode   = "set transaction isolation level read committed"
	ownBegin  = "start transaction read write"
	ownCommit = "commit"
)

// conn is a sqlresource.WireConn. It follows the transactions of the resource's own connections by
// itself. A branch sets the State of its own.
type conn struct {
	sqlresource.Tracked
	server *server
}

// Adopt returns a connection on an idle wire. If it fails, the wire is still the caller's.
func (r *Resource) Adopt(ctx context.Context, wire sqlresource.Wire) (sqlresource.WireConn, error) {
	server, err := r.learnServer(ctx, wire)
	if err != nil {
		return nil, err
	}
	return &conn{sqlresource.Track(wire), server}, nil
}

func (c *conn) Query(ctx context.Context, statements ...string) (reply sqlresource.Reply, err error) {
	begins := slices.Contains(statements, ownBegin)
	if begins {
		c.State = sqlresource.Open
	}
	switch {
	case len(statements) > 1 && c.server.compound:
		reply.Rows, err = c.send(ctx, "begin not atomic "+strings.Join(statements, "; ")+"; end", statements)
	case c.server.multiStatements:
		reply.Rows, err = c.send(ctx, strings.Join(statements, "; "), statements)
	default:
		for i := 0; i < len(statements) && err == nil; i++ {
			var rows [][]string
			rows, err = c.send(ctx, statements[i], statements[i:i+1])
			reply.Rows = append(reply.Rows, rows...)
		}
	}
	switch last := statements[len(statements)-1]; {
	case begins && errorNumber(err) == serverReadOnly:
		c.State = sqlresource.Broken // a new connection may find the primary
		err = fmt.Errorf("%w; only the primary knows what has committed, so connect to that", err)
	case err != nil:
		c.observe(ctx, err)
	case last == ownCommit, last == "rollback":
		c.State = sqlresource.Idle
	}
	return reply, err
}

// checkPrimary fails on a server where it proves nothing that a session or a branch is absent.
func checkPrimary(ctx context.Context, conn sqlresource.Conn) error {
	_, err := conn.Query(ctx, ownBegin, ownCommit)
	return err
}

func (c *conn) send(ctx context.Context, text string, statements []string) ([][]string, error) {
	if slices.ContainsFunc(statements, returnsRows) {
		return c.Wire().Rows(ctx, text)
	}
	return nil, c.Wire().Exec(ctx, text)
}

func returnsRows(statement string) bool {
	return strings.HasPrefix(statement, "select ") || strings.HasPrefix(statement, "show ") || statement == "xa recover"
}

func (c *conn) Failed(ctx context.Context, err error) error {
	c.observe(ctx, err)
	return explainStatement(err)
}

// observe works out what an error has left. Most undo only their own statement.
func (c *conn) observe(ctx context.Context, err error) {
	switch number := errorNumber(err); {
	case c.State == sqlresource.Broken:
	case endsTransaction(number), number == lockWaitTimeout && c.server.timeoutAborts:
		if c.State == sqlresource.Open {
			c.State = sqlresource.Aborted
		}
	case mayEndSession(number) && c.Probe(ctx, "do 0") != nil:
		c.State = sqlresource.Broken
	}
}

// literal quotes bytes, whatever the SQL mode and the character set.
func literal(text string) string { return "x'" + hex.EncodeToString([]byte(text)) + "'" }

func identifier(name string) string { return "`" + strings.ReplaceAll(name, "`", "``") + "`" }

func xidLiteral(xid xa.Xid) string {
	return literal(xid.GlobalID()) + "," + literal(xid.BranchQualifier()) + "," + strconv.Itoa(int(xid.Format()))
}
