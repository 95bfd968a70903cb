package cluster_test

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cache"
	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

// newRole returns a role that has no privileges, and the address at which it logs in.
func (s *site) newRole() (role, dsn string) {
	address, err := url.Parse(s.dsn)
	require.NoError(s, err)
	role = "role_" + address.Path[1:]
	s.exec(fmt.Sprintf("create role %s login password 'p'; revoke all on schema public from public", role))
	address.User = url.UserPassword(role, "p")
	return role, address.String()
}

func TestDDLAndJoinLockNoTableThatExists(t *testing.T) {
	s := newSite(t)
	s.exec(cluster.DDL("public"))
	// A commit has ROW EXCLUSIVE locks and a reader ACCESS SHARE, so nothing that conflicts with either is granted.
	open, err := s.admin.Begin(s.ctx)
	require.NoError(t, err)
	defer open.Rollback(s.ctx)
	_, err = open.Exec(s.ctx, "lock table xacache_commits, xacache_watermarks, xacache_roster, xacache_roster_identity, "+
		"xacache_changes, xacache_ticks, xacache_values, xacache_changes_format in row exclusive mode")
	require.NoError(t, err)

	for _, schema := range []string{"", "public"} {
		s.exec("set local lock_timeout = '10s'; " + cluster.DDL(schema))
	}
	s.start(setup{}).set(5, 1)
}

func TestDDLLeavesANewerFormatAlone(t *testing.T) {
	s := newSite(t)
	s.exec(cluster.DDL("") + "create or replace view xacache_changes_format as select 2 as version;" + cluster.DDL(""))
	assert.Equal(t, 1, s.count("xacache_changes_format where version = 2"))
}

// Some migration tools take each line that ends with a semicolon for the end of a statement.
func TestDDLCanBeSplitAtLineEnds(t *testing.T) {
	s := newSite(t)
	for statement := range strings.SplitSeq(cluster.DDL("public"), ";\n") {
		s.exec(statement)
	}
	assert.Equal(t, 6, s.count("pg_indexes where tablename in ('xacache_changes', 'xacache_values')"))
	assert.Equal(t, 1, s.count("pg_class where relname = 'xacache_changes' and relreplident = 'f'"))
}

func TestInvalidateFindsItsTableForEveryCaller(t *testing.T) {
	s := newSite(t)
	role, dsn := s.newRole()
	s.exec(`create schema authorization current_user;` + cluster.DDL("")) // which the default search_path knows as "$user"
	owner := s.admin.Config().ConnConfig.User
	s.exec(fmt.Sprintf("grant usage on schema %[1]s to %[2]s; grant insert on %[1]s.xacache_changes to %[2]s", owner, role))
	_, err := pgtest.Pool(t, dsn, 1).Exec(s.ctx, "select "+owner+".xacache_invalidate('t', null), "+owner+".xacache_invalidate(variadic null)")
	require.NoError(t, err)
	assert.Equal(t, 1, s.count(owner+".xacache_changes"))
}

// The transaction writes to a second database too, so that its commit also locks the replica's row in the roster.
func TestDocumentedGrantsSufficeForAnAssumedRole(t *testing.T) {
	s := newSite(t)
	role, _ := s.newRole()
	a := s.start(setup{cache: sharing(cache.Push), rowsDSN: siteAt(t, pgtest.Database(t)).dsn})
	commit := func() error {
		return a.tm.Run(s.ctx, func(ctx context.Context) error {
			_, err := a.db.Exec(ctx, "set local role "+role)
			require.NoError(t, err)
			require.NoError(t, a.balances.LockAll(ctx, 1))
			return a.write(ctx, 5, 1)
		})
	}
	page, err := os.ReadFile("../docs/cluster.md")
	require.NoError(t, err)
	grants := regexp.MustCompile(`(?m)^grant .* to assumed_role;$`).FindAllString(string(page), -1)
	require.Len(t, grants, 3)

	for _, grant := range grants {
		grant = strings.ReplaceAll(grant, " app", ` "public"`)
		err := commit()
		require.ErrorIs(t, err, xa.ErrRolledBack)
		require.ErrorContains(t, err, strings.ReplaceAll(grant, "assumed_role", "the_role"))
		s.exec(strings.ReplaceAll(grant, "assumed_role", role))
	}
	require.NoError(t, commit())
	assert.Equal(t, 1, s.count("xacache_values"))
}

// firstInvalidate is the function as the first release made it.
const firstInvalidate = `create or replace function xacache_invalidate(variadic tags text[]) returns void language sql set search_path from current as $$
  insert into public.xacache_changes (data, marks)
  select pg_catalog.decode('00', 'hex') || bytes,
    array[('x' || pg_catalog.encode(substring(pg_catalog.sha256('t'::bytea || bytes) for 8), 'hex'))::bit(64)::int8]
  from pg_catalog.unnest(tags) as tag, pg_catalog.convert_to(tag, 'UTF8') as bytes where tag is not null
$$;`

// encoded returns a site on a new database with an encoding.
func (s *site) encoded(encoding string) *site {
	address, err := url.Parse(s.dsn)
	require.NoError(s, err)
	address.Path += "_encoded"
	s.exec(fmt.Sprintf("create database %s template template0 locale 'C' encoding '%s'", address.Path[1:], encoding))
	s.Cleanup(func() { s.exec("drop database " + address.Path[1:] + " with (force)") })
	return siteAt(s.T, address.String())
}

func withParameters(dsn, parameters string) string {
	if strings.Contains(dsn, "?") {
		return dsn + "&" + parameters
	}
	return dsn + "?" + parameters
}

// The second byte of Á in UTF-8 is no character of WIN1252.
func TestInvalidateInAnyEncoding(t *testing.T) {
	for _, c := range []struct{ database, replica, caller, tag, callersTag string }{
		{"UTF8", "LATIN1", "LATIN1", "café", "café"},
		{"LATIN1", "LATIN1", "LATIN1", "café", "café"},
		{"LATIN1", "UTF8", "LATIN1", "café", "caf\xe9"},
		{"LATIN1", "LATIN1", "UTF8", "caf\xe9", "café"},
		{"WIN1252", "WIN1252", "WIN1252", "Á", "Á"},
		{"SQL_ASCII", "SQL_ASCII", "SQL_ASCII", "caf\xe9", "caf\xe9"},
	} {
		t.Run(c.database+"-"+c.replica+"-"+c.caller, func(t *testing.T) {
			s := newSite(t).encoded(c.database)
			s.exec(cluster.DDL("") + firstInvalidate) // which Join must replace
			config := byHand
			config.Host = "主机"
			with := setup{dsn: withParameters(s.dsn, "client_encoding="+c.replica), cluster: config, noLoader: true, cache: cache.Config[int64, int64]{
				Sharing: cache.Pull, Tags: func(int64, int64) []string { return []string{c.tag} },
			}}
			a := s.start(with)
			a.put(1, 5)
			require.True(t, a.has(1))

			_, err := pgtest.Pool(t, withParameters(s.dsn, "client_encoding="+c.caller), 1).Exec(s.ctx, "select xacache_invalidate($1, null)", c.callersTag)
			require.NoError(t, err)
			a.sync()
			assert.Equal(t, missing, a.get(1), "neither in memory nor shared")
			if c.database == "UTF8" {
				assert.ErrorContains(t, a.condition("invalidating tags from SQL"), "connect with client_encoding=UTF8")
			} else {
				assert.NoError(t, a.condition("invalidating tags from SQL"))
			}
		})
	}
}

func TestFirstInvalidateUnderARoleThatMayNotReplaceIt(t *testing.T) {
	for encoding, enough := range map[string]bool{"UTF8": true, "LATIN1": false} {
		t.Run(encoding, func(t *testing.T) {
			s := newSite(t).encoded(encoding)
			role, dsn := s.newRole()
			s.exec(cluster.DDL("") + firstInvalidate + "grant usage on schema public to " + role +
				"; grant select, insert, update, delete on all tables in schema public to " + role)
			a := s.start(setup{dsn: dsn, cache: cache.Config[int64, int64]{Tags: tagged}})
			a.get(1)
			s.exec("select xacache_invalidate('account:1')")
			a.sync()
			assert.False(t, a.has(1))
			require.NoError(t, a.tm.Recovery().Report().Err(), "readiness")
			if enough {
				require.NoError(t, a.condition("invalidating tags from SQL"))
				return
			}
			require.ErrorContains(t, a.condition("invalidating tags from SQL"), "run cluster.DDL again")
			a.close()
			s.exec(cluster.DDL(""))
			require.NoError(t, s.start(setup{dsn: dsn}).condition("invalidating tags from SQL"))
		})
	}
}

// In exec mode the results are text, so the session's formats would show.
func TestSessionSettingsDoNotMatter(t *testing.T) {
	s := newSite(t)
	s.exec(`create schema "a\b"; create schema own;
		create function own.unnest(int8[]) returns setof int8 language sql as 'select 0::int8'`)
	dsn := withParameters(s.dsn, url.Values{
		"default_query_exec_mode": {"exec"}, "bytea_output": {"escape"}, "DateStyle": {"German"}, "IntervalStyle": {"sql_standard"},
		"standard_conforming_strings": {"off"}, "extra_float_digits": {"-15"}, "search_path": {`"a\b",own,public`}, "TimeZone": {"Asia/Kathmandu"},
	}.Encode())
	with := setup{dsn: dsn, cluster: brisk, cache: sharing(cache.PushPull), noLoader: true}
	a, b := s.start(with), s.start(with)
	a.set(5, 1, 2)
	b.sync()
	assert.EqualValues(t, 5, b.get(1))
	_, err := a.db.Exec(s.ctx, "select xacache_invalidate('account:1')")
	require.NoError(t, err)
	b.sync()
	assert.Equal(t, missing, b.get(1))
	s.eventually("the sweep", func() bool { return s.count(`"a\b".xacache_changes`) == 0 && s.count(`"a\b".xacache_values`) == 1 })
	assert.EqualValues(t, 5, b.get(2))
}

func TestSchemaThatIsNotASCII(t *testing.T) {
	s := newSite(t).encoded("LATIN1")
	db, caches := s.newParts(withParameters(s.dsn, "client_encoding=UTF8"), postgres.Config{Schema: "café"})
	require.NoError(t, s.tryJoin(db, caches, brisk))
	s.exec(`select U&"caf\00e9".xacache_invalidate('t')`)
	s.eventually("the sweep", func() bool { return s.count(`U&"caf\00e9".xacache_changes`) == 0 })
}
