package mysqlrules

import (
	"context"
	"fmt"
	"strings"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/sqlresource"
	"github.com/xacache/xacache/internal/txid"
)

// tables is a sqlresource.Tables. Its names are quoted and qualified, because a branch may change its database.
type tables struct {
	sqlresource.TrimState
	records, watermarks string
}

func tablesIn(schema string) *tables {
	if schema != "" {
		schema = identifier(schema) + "."
	}
	return &tables{records: schema + sqlresource.RecordsTable, watermarks: schema + sqlresource.WatermarksTable}
}

// DDL returns the statements that create the tables in a database, or with "" in the current one.
func DDL(schema string) string { return strings.Join(tablesIn(schema).ddl(), ";\n") + ";\n" }

func (t *tables) ddl() []string {
	return []string{
		"create table if not exists " + t.records + ` (
  owner varbinary(64) not null,
  seq bigint not null,
  data longblob not null,
  primary key (owner, seq)
) engine = InnoDB`,
		"create table if not exists " + t.watermarks + ` (
  owner varbinary(64) not null primary key,
  watermark bigint not null,
  anonymous boolean not null,
  trimmed_at datetime not null
) engine = InnoDB`,
	}
}

func (t *tables) grants() string {
	const grant = "grant select, insert, update, delete on %s to the_user;"
	return fmt.Sprintf(grant+"\n"+grant, t.records, t.watermarks)
}

// Tables is sqlresource.Dialect's.
func (r *Resource) Tables(ctx context.Context) (sqlresource.Tables, error) { return r.resolve(ctx) }

// resolve asks the server for the database the first time.
func (r *Resource) resolve(ctx context.Context) (*tables, error) {
	if t := r.tables.Load(); t != nil {
		return t, nil
	}
	err := r.Own(ctx, func(conn sqlresource.Conn) error {
		reply, err := conn.Query(ctx, "select database()")
		switch {
		case err != nil:
			return err
		case reply.Value() == "":
			return fmt.Errorf("%s has no database for its commit records; name one in the connector, or set Schema in its config", r.Name())
		}
		r.tables.CompareAndSwap(nil, tablesIn(reply.Value()))
		return nil
	})
	return r.tables.Load(), err
}

func (t *tables) insert(owner string, record *participant.Record) string {
	return fmt.Sprintf("insert into %s (owner, seq, data) values (%s, %d, x'%x')", t.records, literal(owner), record.Seq, record.Data)
}

func (t *tables) Enroll(ctx context.Context, conn sqlresource.Conn, run txid.Run) error {
	if err := t.create(ctx, conn); err != nil {
		return err
	}
	_, err := conn.Query(ctx, ownMode, ownBegin, t.insertWatermark(run.Owner(), 0)+"owner = owner", ownCommit)
	return t.Explain(err)
}

func (t *tables) SelectAbandoned(ctx context.Context, conn sqlresource.Conn, owner string, few bool) (sqlresource.Reply, error) {
	query := fmt.Sprintf("select owner from %s w where anonymous and owner <> %s and trimmed_at < utc_timestamp() - interval 1 day",
		t.watermarks, literal(owner))
	if few {
		query += fmt.Sprintf(" and (select seq from %s r where r.owner = w.owner limit 1 offset %d) is null", t.records, sqlresource.FewRecords)
	}
	return conn.Query(ctx, fmt.Sprintf("%s limit %d", query, sqlresource.MaxAbandoned))
}

// create makes whatever is missing. If nothing is, it needs no right to create.
func (t *tables) create(ctx context.Context, conn sqlresource.Conn) error {
	_, err := conn.Query(ctx, fmt.Sprintf("select 1 from %s, %s limit 0", t.records, t.watermarks))
	if !t.IsMissing(err) && !isDenied(err) {
		return err
	}
	for _, statement := range t.ddl() {
		_, err := conn.Query(ctx, statement)
		if isDenied(err) || t.IsMissing(err) {
			return fmt.Errorf("this user cannot use or create the tables for commit records: %w; use the TwoPhase protocol, which needs none, "+
				"or have an administrator run:\n%s;\n%s", err, strings.Join(t.ddl(), ";\n"), t.grants())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// insertWatermark returns a statement that lacks only the assignments for a duplicate.
func (t *tables) insertWatermark(owner string, watermark uint64) string {
	return fmt.Sprintf("insert into %s (owner, watermark, anonymous, trimmed_at) values (%s, %d, %t, utc_timestamp()) on duplicate key update ",
		t.watermarks, literal(owner), sqlresource.Bigint(watermark), sqlresource.IsAnonymous(owner))
}

func (t *tables) Select(ctx context.Context, conn sqlresource.Conn, owner string, first, last uint64) (sqlresource.Reply, error) {
	return conn.Query(ctx, ownMode, ownBegin, fmt.Sprintf("select 'watermark', watermark as seq, '' from %[1]s where owner = %[3]s union all "+
		"select 'record', seq, hex(data) from %[2]s where owner = %[3]s and seq between %[4]d and %[5]d order by seq",
		t.watermarks, t.records, literal(owner), sqlresource.Bigint(first), sqlresource.Bigint(last)), ownCommit)
}

func (t *tables) BeginTrim(ctx context.Context, conn sqlresource.Conn, trim sqlresource.Trim) (sqlresource.Reply, error) {
	return conn.Query(ctx, ownMode, ownBegin,
		fmt.Sprintf("select if(trimmed_at > utc_timestamp() - interval 1 hour, 'recent', 'old'), watermark from %s where owner = %s for update",
			t.watermarks, literal(trim.Owner)),
		"select 'record', seq"+t.doomed(trim))
}

func (t *tables) doomed(trim sqlresource.Trim) string {
	condition := fmt.Sprintf("seq between %d and %d", sqlresource.Bigint(trim.First), sqlresource.Bigint(trim.Through))
	if len(trim.Keep) > 0 {
		condition += " and seq not in (" + sqlresource.List(trim.Keep) + ")"
	}
	if len(trim.Released) > 0 {
		condition += " or seq in (" + sqlresource.List(trim.Released) + ")"
	}
	return fmt.Sprintf(" from %s where owner = %s and (%s) order by seq", t.records, literal(trim.Owner), condition)
}

func (t *tables) CommitTrim(ctx context.Context, conn sqlresource.Conn, trim sqlresource.Trim, doomed sqlresource.Reply) error {
	count := 0
	for _, row := range doomed.Rows {
		if row[0] == "record" {
			count++
		}
	}
	// Without the limit the scan would wait for the lock on the next record, whose commit may be stuck.
	_, err := conn.Query(ctx, fmt.Sprintf("delete%s limit %d", t.doomed(trim), count),
		fmt.Sprintf("%swatermark = %d, trimmed_at = utc_timestamp()", t.insertWatermark(trim.Owner, trim.Through), sqlresource.Bigint(trim.Through)),
		ownCommit)
	return err
}

func (t *tables) Retire(ctx context.Context, conn sqlresource.Conn, owner string) error {
	where := " where owner = " + literal(owner)
	_, err := conn.Query(ctx, ownMode, ownBegin, "delete from "+t.watermarks+where, "delete from "+t.records+where, ownCommit)
	return err
}

func (t *tables) IsMissing(err error) bool {
	number := errorNumber(err)
	return number == unknownTable || number == unknownDatabase
}

func isDenied(err error) bool {
	number := errorNumber(err)
	return number == tableDenied || number == databaseDenied
}

func (t *tables) MarkIncurable(err error) error {
	if number := errorNumber(err); isDenied(err) || t.IsMissing(err) || number == columnDenied || number == unknownColumn {
		return health.NeedsOperator(err)
	}
	return err
}

func (t *tables) Explain(err error) error {
	switch {
	case isDenied(err):
		return fmt.Errorf("%w; have an administrator run:\n%s", err, t.grants())
	case t.IsMissing(err):
		return fmt.Errorf("%w; the tables for commit records are gone, and a restart of this program creates them again", err)
	}
	return err
}
