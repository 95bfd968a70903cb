package feed

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/xacache/xacache/internal/health"
	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/sleep"
)

// recheckPause is the time between checks of a function that is known to miss tags.
const recheckPause = 10 * time.Second

// invalidateBody returns that of xacache_invalidate.
//
// A replica's tags are bytes, which its driver got in the session's client_encoding. That is UTF-8 if the session
// asks for it, and otherwise usually the database's encoding. The function cannot know which, so it invalidates a tag
// in each of those and in its caller's. No replica can have a tag in an encoding that lacks one of its characters.
func (s schema) invalidateBody() string {
	const insert = `insert into CHANGES (data, marks)
select pg_catalog.decode('00', 'hex') || bytes,
  array[('x' || pg_catalog.encode(substring(pg_catalog.sha256('t'::bytea || bytes) for 8), 'hex'))::bit(64)::int8]`
	const body = `
declare
  native constant name := pg_catalog.getdatabaseencoding();
  other name;
  tag text;
  converted bytea;
begin
  ` + insert + `
  from pg_catalog.unnest(tags) as given, pg_catalog.convert_to(given, native) as bytes where given is not null;
  foreach other in array array['UTF8', nullif(pg_catalog.pg_client_encoding(), 'UTF8')]::name[] loop
    continue when other is null or other = native or 'SQL_ASCII' in (other, native) or tags is null;
    foreach tag in array tags loop
      begin
        converted := pg_catalog.convert_to(tag, other);
      exception when untranslatable_character or character_not_in_repertoire or undefined_function then
        continue;
      end;
      ` + insert + `
      from (select converted) as one (bytes) where bytes <> pg_catalog.convert_to(tag, native);
    end loop;
  end loop;
end`
	return strings.ReplaceAll(strings.Join(strings.Fields(body), " "), "CHANGES", s.changes) // on one line, as unless needs
}

// isFirstVersion is the condition that a row of pg_proc is the function's first version, which knows only UTF-8.
const isFirstVersion = "prolang = (select oid from pg_catalog.pg_language where lanname = 'sql')"

// invalidateDDL creates the function, or replaces its first version. With no schema in its names, it gets the
// current one in its search_path, since "$user" would mean another for each caller.
func (s schema) invalidateDDL() string {
	// A replacement would take away the definer's rights, which its callers may need.
	create := "declare definer constant boolean := exists (select " + s.invalidateRow() + " and prosecdef); begin " +
		"create or replace function " + s.invalidate + "(variadic tags text[]) returns void language plpgsql " +
		"set search_path = pg_catalog, pg_temp as " + pgrules.DollarQuote(s.invalidateBody()) +
		"; if definer then alter function " + s.invalidate + "(text[]) security definer; end if; end"
	if s.name.Identifier == "" {
		create += "; execute pg_catalog.format('alter function %1$I." + s.invalidate + "(text[]) set search_path = pg_catalog, %1$I, pg_temp', pg_catalog.current_schema())"
	}
	return unless("exists (select "+s.invalidateRow()+" and not "+isFirstVersion+")", create)
}

// invalidateRow returns the end of a query for the function in the catalog.
func (s schema) invalidateRow() string {
	return "from pg_catalog.pg_proc where proname = 'xacache_invalidate' and pronamespace = " + s.oid()
}

// checkInvalidate reports whether xacache_invalidate reaches this replica's tags in every case, and records in the
// database's health why not. Where the first version falls short it is replaced,
// unless this role may not or an administrator has given it the definer's rights.
func (f *Feed) checkInvalidate(ctx context.Context) (sound bool, err error) {
	var stored, client string
	var firstVersion, altered bool
	err = f.transact(ctx, f.side, beginRead, func(batch *pgx.Batch) {
		batch.Queue("select getdatabaseencoding()::text, pg_client_encoding()::text, " +
			"coalesce(bool_or(" + isFirstVersion + "), false), coalesce(bool_or(prosecdef), false) " + f.tables.invalidateRow()).
			QueryRow(func(row pgx.Row) error { return row.Scan(&stored, &client, &firstVersion, &altered) })
	})
	if err != nil {
		return false, err
	}
	const missed = "xacache_invalidate misses this replica's tags that are not ASCII"
	var fault error
	if firstVersion && (stored != "UTF8" || client != "UTF8" && client != "SQL_ASCII") {
		fault = fmt.Errorf("%s, in a database with encoding %s and a session with %s; have its owner run cluster.DDL again", missed, stored, client)
		if !altered && f.config.Database.Upgrade(ctx, f.tables.invalidateDDL()) == nil {
			fault = nil
		}
	}
	if fault == nil && client != "UTF8" && client != stored && client != "SQL_ASCII" && stored != "SQL_ASCII" {
		fault = fmt.Errorf("%s, unless its caller's client_encoding is %s too; connect with client_encoding=UTF8", missed, client)
	}
	f.config.Database.Health.Record(taskInvalidate, health.NeedsOperator(fault))
	f.invalidating.note(f, "tags may not be invalidated", fault)
	return fault == nil, nil
}

// awaitSoundInvalidate checks the function again until an operator has put it right.
func (f *Feed) awaitSoundInvalidate() {
	for sleep.For(f.running, recheckPause) == nil {
		if sound, _ := f.checkInvalidate(f.running); sound { // the polls report a database that does not answer
			return
		}
	}
}
