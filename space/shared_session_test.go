package space_test

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/cluster"
	"github.com/xacache/xacache/internal/pgtest"
	"github.com/xacache/xacache/space"
	"github.com/xacache/xacache/txm"
	"github.com/xacache/xacache/xa"
	"github.com/xacache/xacache/xa/postgres"
)

type letter struct{ Text string }

var anyLetter = space.Any[letter]()

func databaseIn(t *testing.T, encoding string) (dsn string) {
	other := pgtest.Database(t)
	admin := pgtest.Pool(t, other, 1)
	address, err := url.Parse(other)
	require.NoError(t, err)
	address.Path += "_encoded"
	_, err = admin.Exec(t.Context(), fmt.Sprintf("create database %s template template0 locale 'C' encoding '%s'", address.Path[1:], encoding))
	require.NoError(t, err)
	t.Cleanup(func() {
		_, err := admin.Exec(context.Background(), "drop database "+address.Path[1:]+" with (force)")
		assert.NoError(t, err)
	})
	return address.String()
}

func lettersOn(t *testing.T, pool *pgxpool.Pool, name string) (*space.Space, *postgres.DB) {
	db := openDB(t, pool, postgres.Config{Schema: "public"})
	s := newShared(t, db, space.Config{Name: name})
	require.NoError(t, space.Register[letter](s, name))
	return s, db
}

func TestASharedSpaceIgnoresEncodingsAndFormats(t *testing.T) {
	const odd = `set local bytea_output = escape; set local DateStyle = 'SQL, DMY'; set local IntervalStyle = sql_standard;
		set local standard_conforming_strings = off; set local backslash_quote = off; set local extra_float_digits = -15;
		set local array_nulls = off; set local search_path = decoys, pg_catalog; set local client_encoding = `
	for encoding, inTransaction := range map[string]string{"UTF8": "SJIS", "LATIN1": "LATIN1", "EUC_JP": "SJIS", "SQL_ASCII": "SJIS"} {
		t.Run(encoding, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			dsn := databaseIn(t, encoding)
			plain := pgtest.Pool(t, dsn, 2)
			_, err := plain.Exec(ctx, `create schema decoys; create domain decoys.text as int; create domain decoys.bytea as int`)
			require.NoError(t, err)
			client := map[bool]string{true: "LATIN1", false: "UTF8"}[encoding == "UTF8"]
			other := pgtest.Pool(t, dsn+"&bytea_output=escape&search_path=decoys&client_encoding="+client, 2)

			for _, name := range []string{`café`, `注文 表\'`} {
				first, _ := lettersOn(t, plain, name)
				second, db := lettersOn(t, other, name)
				tm, err := txm.Open(ctx, txm.Config{Resources: []xa.Resource{db, second}, Logger: quiet})
				require.NoError(t, err)
				events := make(chan space.Event[letter], 2)
				_, err = space.Notify(ctx, second, anyLetter, time.Hour, space.NotifyOptions{Name: name, Handback: name},
					func(_ context.Context, e space.Event[letter]) { events <- e })
				require.NoError(t, err)

				sent := letter{"€ " + name}
				lease, err := first.Write(ctx, sent, time.Hour)
				require.NoError(t, err)
				renewed, err := second.Renew(ctx, lease, 2*time.Hour)
				require.NoError(t, err)
				assert.WithinDuration(t, time.Now().Add(2*time.Hour), renewed.Expires, time.Minute)
				require.NoError(t, tm.Run(ctx, func(ctx context.Context) error {
					_, err := db.Exec(ctx, odd+inTransaction)
					require.NoError(t, err)
					got, err := space.Take(ctx, second, space.Like(sent))
					require.NoError(t, err)
					_, _, err = space.ReadIfExists(ctx, second, anyLetter)
					require.NoError(t, err)
					_, err = second.Write(ctx, got, time.Hour)
					return err
				}))
				stats, err := first.Stats(ctx)
				require.NoError(t, err)
				assert.Equal(t, map[string]int{name: 1}, stats.Entries)
				got, err := space.Take(ctx, first, anyLetter)
				require.NoError(t, err)
				assert.Equal(t, sent, got)
				select {
				case e := <-events:
					assert.Equal(t, []string{name, sent.Text}, []string{e.Handback, e.Entry.Text})
				case <-ctx.Done():
					t.Error("no event came")
				}
				require.NoError(t, tm.Close())
			}
		})
	}
}

// Release 1 sent names as text in its session's encoding.
func TestASharedSpaceFindsNamesThatASessionConverted(t *testing.T) {
	for _, c := range []struct{ server, client string }{{"LATIN1", "LATIN1"}, {"LATIN1", "UTF8"}, {"UTF8", "LATIN1"}} {
		t.Run(c.server+" "+c.client, func(t *testing.T) {
			pool := pgtest.Pool(t, databaseIn(t, c.server)+"&client_encoding="+c.client, 2)
			earlier, _ := lettersOn(t, pool, "café")
			_, err := earlier.Write(t.Context(), letter{"old"}, time.Hour)
			require.NoError(t, err)
			_, err = pool.Exec(t.Context(), `update xacache_space_entries set space = 'café', type = 'café'; delete from xacache_space_registrations`)
			require.NoError(t, err)

			s, _ := lettersOn(t, pool, "café")
			got, found, err := space.TakeIfExists(t.Context(), s, anyLetter)
			require.NoError(t, err)
			require.True(t, found)
			assert.Equal(t, letter{"old"}, got)

			later, _ := lettersOn(t, pool, "café")
			_, err = later.Write(t.Context(), letter{"new"}, time.Hour)
			require.NoError(t, err)
			_, found, err = space.TakeIfExists(t.Context(), s, anyLetter)
			require.NoError(t, err)
			assert.True(t, found, "a process that finds the space empty keeps to its name")
		})
	}
}

func TestASharedSpaceNamesTheGrantsOfAnAssumedRole(t *testing.T) {
	dsn := pgtest.Database(t)
	pool := pgtest.Pool(t, dsn, 2)
	address, err := url.Parse(dsn)
	require.NoError(t, err)
	role := "tenant_" + address.Path[1:]
	_, err = pool.Exec(t.Context(), "create role "+role+"; create schema closed; "+
		"alter default privileges revoke execute on functions from public;"+cluster.SpaceDDL("closed"))
	require.NoError(t, err)
	f := replicaOn(t, openDB(t, pool, postgres.Config{Schema: "closed"}), space.Config{})
	in := f.notify(f.ctx, anyJob, onWrite)
	f.write(f.ctx, job{ID: 1})
	work := func(ctx context.Context) error {
		if _, err := f.db.Exec(ctx, "set local role "+role); err != nil {
			return err
		}
		taken, err := take(ctx, f.s, anyJob)
		if err != nil {
			return err
		}
		f.do(ctx, readIfExists, anyJob)
		f.write(ctx, job{ID: taken.ID + 1})
		assert.Len(t, contents(f.fixture, ctx, anyJob), 1)
		return nil
	}
	err = f.tm.Run(f.ctx, work)
	require.ErrorContains(t, err, "SET ROLE")
	_, remedy, _ := strings.Cut(err.Error(), "have an administrator run:")
	_, err = pool.Exec(f.ctx, strings.ReplaceAll(remedy, "the_role", role))
	require.NoError(t, err)
	require.NoError(t, f.tm.Run(f.ctx, work))
	in.expect(1, 2)
}
