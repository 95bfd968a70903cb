package pgspace

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/xacache/xacache/internal/pgrules"
	"github.com/xacache/xacache/internal/tuple"
)

// The names of spaces and types are the only text that a store keeps. They travel as the bytes that the database
// stores, which no client_encoding converts. Release 1 sent them as text, so a name that is not ASCII may be stored in
// one of several ways, and [Store.spellings] lists them.

// escapePrefix and a name's UTF-8 in hexadecimal is a spelling that any database can store.
const escapePrefix = "\x01utf8:"

// storedType selects the bytes of the column type. A conversion to SQL_ASCII changes none.
const storedType = "pg_catalog.encode(pg_catalog.convert_to(type, 'SQL_ASCII'), 'hex')"

// isPlain reports whether the name is stored as it is in every encoding.
func isPlain(name string) bool {
	return !strings.HasPrefix(name, escapePrefix) && !strings.ContainsFunc(name, func(r rune) bool { return r == 0 || r >= utf8.RuneSelf })
}

// spellings returns the ways in which the name may be stored, beginning with the one that release 1 would write beside us.
func (s *Store) spellings(ctx context.Context, name string) (spellings []string, err error) {
	rows, err := s.glance(ctx, "select current_setting('server_encoding'), current_setting('client_encoding')")
	if err != nil {
		return nil, err
	}
	server, client := rows[0][0], rows[0][1]
	for _, encoding := range slices.Compact([]string{client, server, "UTF8"}) {
		rows, err := s.glance(ctx, fmt.Sprintf("select %s from convert_from(%s, %s) type", storedType, bytesSQL([]byte(name)), pgrules.QuoteExact(encoding)))
		switch state := sqlState(err); {
		case err == nil && !strings.HasPrefix(name, escapePrefix):
			spellings = append(spellings, string(bytesOf(rows[0][0])))
		case err != nil && !strings.HasPrefix(state, classOfBadData) && state != undefinedFunction: // there is no such conversion
			return nil, err
		}
	}
	return append(spellings, escapePrefix+hex.EncodeToString([]byte(name))), nil
}

// agreeOnName returns the spellings of a name, beginning with the one that all processes write. The first process chooses,
// preferring that of a space with rows, and records its choice as a registration of the space "", which no store opens.
func (s *Store) agreeOnName(ctx context.Context, name string) ([]string, error) {
	spellings, err := s.spellings(ctx, name)
	if err != nil {
		return nil, err
	}
	key := sha256.Sum256([]byte(name))
	rows, err := s.apply(ctx, s.sql("insert into @registrations (space, id, expires, heard, attached, name, handback, patterns) "+
		"select '', nextval(%s), %d, 0, false, %s, convert_to(spelling, 'SQL_ASCII'), '{}' "+
		"from unnest(array[%s]) with ordinality u (spelling, rank) "+
		"order by exists (select from @entries where space = spelling) or exists (select from @registrations where space = spelling) desc, rank "+
		"limit 1 on conflict do nothing;"+
		"select encode(handback, 'hex') from @registrations where space = '' and name = %[3]s",
		s.sequence, int64(never), bytesSQL(key[:]), join(spellings, pgrules.QuoteExact)))
	if err != nil {
		return nil, err
	}
	return slices.Insert(spellings, 0, string(bytesOf(rows[0][0]))), nil
}

// typeNames translates the names of this process's types that are not plain. The zero value is ready.
type typeNames struct {
	mu      sync.Mutex
	pending []string          // those whose spellings are not known yet
	stored  map[string]string // the spelling to write, by name
	names   map[string]string // by any spelling
}

func (t *typeNames) add(name string) {
	if isPlain(name) {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, known := t.stored[name]; !known && !slices.Contains(t.pending, name) {
		t.pending = append(t.pending, name)
	}
}

// nameOf reads a column of storedType.
func (t *typeNames) nameOf(column string) string {
	stored := string(bytesOf(column))
	if isPlain(stored) {
		return stored
	}
	if escaped, ok := strings.CutPrefix(stored, escapePrefix); ok {
		return string(bytesOf(escaped))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if name, ok := t.names[stored]; ok {
		return name
	}
	return strings.ToValidUTF8(stored, string(utf8.RuneError))
}

// learnTypes asks the server for the spellings of the types that have been added.
func (s *Store) learnTypes(ctx context.Context) error {
	t := &s.types
	t.mu.Lock()
	pending := slices.Clone(t.pending)
	t.mu.Unlock()
	for _, name := range pending {
		spellings, err := s.agreeOnName(ctx, name)
		if err != nil {
			return err
		}
		t.mu.Lock()
		if t.stored == nil {
			t.stored, t.names = map[string]string{}, map[string]string{}
		}
		t.stored[name] = spellings[0]
		for i, spelling := range spellings {
			if _, taken := t.names[spelling]; i == 0 || !taken {
				t.names[spelling] = name
			}
		}
		t.pending = slices.DeleteFunc(t.pending, func(other string) bool { return other == name })
		t.mu.Unlock()
	}
	return nil
}

// storedTypes returns the spelling of each entry's type.
func (s *Store) storedTypes(ctx context.Context, entries []tuple.Entry) ([]string, error) {
	for i := range entries {
		s.types.add(entries[i].Type)
	}
	if err := s.learnTypes(ctx); err != nil {
		return nil, err
	}
	s.types.mu.Lock()
	defer s.types.mu.Unlock()
	types := make([]string, len(entries))
	for i := range entries {
		if types[i] = entries[i].Type; !isPlain(types[i]) {
			types[i] = s.types.stored[types[i]]
		}
	}
	return types, nil
}
