// Package sqltext tells what a piece of PostgreSQL or MySQL text does to the transaction it runs in.
package sqltext

import "strings"

// Kind is a class of statements.
type Kind uint8

// The kinds.
const (
	Ordinary   Kind = iota
	Preamble        // takes no snapshot, and may have to precede the first statement that does: SET, LOCK
	Savepoint       // SAVEPOINT name
	RollbackTo      // ROLLBACK TO name
	Release         // RELEASE name
	Control         // begins or ends a transaction, or holds a savepoint command that does not stand alone
)

// Statement describes a text, which may hold several statements.
type Statement struct {
	Kind Kind
	// Name is the savepoint's name as the server would fold it, or the keyword of a Control.
	Name string
	// Several is set if the text holds more than one statement.
	Several bool
	// Configures is set if the text shows that it changes a setting, such as the role.
	Configures bool
	// Notifies is set if the text shows that it queues a notification.
	Notifies bool
	// LocksTables is set if the text holds a LOCK, and nothing that takes a snapshot.
	LocksTables bool
	// ForbidsSnapshot is set if the text begins with statements that a snapshot must not precede: LOCK, SET TRANSACTION.
	ForbidsSnapshot bool
	// Modifies is set if the text shows that it is meant to write rows.
	Modifies bool

	queries bool // a Preamble goes on with a statement that takes a snapshot
}

// IsSavepointCommand reports whether s sets, rolls back to or releases a savepoint.
func (s Statement) IsSavepointCommand() bool { return s.Kind >= Savepoint && s.Kind <= Release }

// Then describes s followed by next, as in a batch.
func (s Statement) Then(next Statement) Statement {
	for _, part := range [...]Statement{s, next} {
		switch {
		case part.Kind == Control:
			return part
		case part.IsSavepointCommand():
			return Statement{Kind: Control, Name: part.Keyword()}
		}
	}
	switch {
	case s.Kind != Preamble:
	case next.Kind == Preamble:
		s.LocksTables = s.LocksTables || next.LocksTables && !s.queries
		s.ForbidsSnapshot = s.ForbidsSnapshot || next.ForbidsSnapshot
	case s.ForbidsSnapshot:
		s.LocksTables, s.queries = false, true
	default:
		s.Kind = Ordinary // it takes a snapshot anyway, and nothing in it has to come before that
	}
	s.Several = true
	s.Configures = s.Configures || next.Configures
	s.Notifies = s.Notifies || next.Notifies
	s.Modifies = s.Modifies || next.Modifies
	return s
}

// Keyword returns the command tag of a savepoint command.
func (s Statement) Keyword() string {
	return [...]string{Savepoint: "SAVEPOINT", RollbackTo: "ROLLBACK", Release: "RELEASE", Control: s.Name}[s.Kind]
}

// Classify describes PostgreSQL text. It reads past the first word of an ordinary statement only if a
// semicolon follows.
func Classify(text string) Statement {
	whole := classifyAll(lexer{rest: text}, classifyOne)
	whole.Configures = whole.Configures || strings.Contains(text, "set_config") || strings.Contains(text, "SET_CONFIG")
	whole.Notifies = whole.Notifies || strings.Contains(text, "pg_notify") || strings.Contains(text, "PG_NOTIFY")
	return whole
}

func classifyAll(words lexer, classify func(first token, words lexer) Statement) Statement {
	whole, seen := Statement{Kind: Preamble}, false
	for !words.done() {
		first := words.next()
		if first == "" || first == ";" {
			continue
		}
		if part := classify(first, words); seen {
			whole = whole.Then(part)
		} else {
			whole, seen = part, true
		}
		words.skipStatement(first)
	}
	return whole
}

// classifyOne describes the statement that begins with first, and goes on in words.
func classifyOne(first token, words lexer) Statement {
	switch {
	case first.is("select", "with"):
		return Statement{}
	case first.is("insert", "update", "delete", "merge"):
		return Statement{Modifies: true}
	case first.is("set", "reset"):
		return Statement{Kind: Preamble, Configures: true, ForbidsSnapshot: setsTransaction(words)}
	case first.is("lock"):
		return Statement{Kind: Preamble, LocksTables: true, ForbidsSnapshot: true}
	case first.is("show", "listen", "unlisten"):
		return Statement{Kind: Preamble}
	case first.is("notify"):
		return Statement{Kind: Preamble, Notifies: true}
	case first.is("savepoint"):
		return named(Savepoint, words)
	case first.is("release"):
		words.skipBeforeName("savepoint")
		return named(Release, words)
	case first.is("rollback"):
		words.skipBeforeName("work", "transaction")
		if words.next().is("to") {
			words.skipBeforeName("savepoint")
			return named(RollbackTo, words)
		}
		return Statement{Kind: Control, Name: "ROLLBACK"}
	case first.is("begin", "start", "commit", "end", "abort"):
		return Statement{Kind: Control, Name: strings.ToUpper(string(first))}
	case first.is("prepare"):
		// "transaction" is also a legal name for a prepared statement.
		if words.next().is("transaction") && !words.next().is("as", "(") {
			return Statement{Kind: Control, Name: "PREPARE TRANSACTION"}
		}
	}
	return Statement{}
}

// setsTransaction reports whether a SET or RESET that goes on in words is about the transaction's characteristics.
func setsTransaction(words lexer) bool {
	name := words.next()
	if name.is("local", "session") {
		name = words.next()
	}
	quoted := strings.HasPrefix(string(name), `"`) // it might be one of them
	return quoted || name.is("transaction", "transaction_isolation", "transaction_read_only", "transaction_deferrable")
}

// named reads the name that ends a savepoint command. A spelling that it does not know is a Control,
// because the server might know it.
func named(kind Kind, words lexer) Statement {
	read := token.identifier
	if words.mysql {
		read = token.mysqlIdentifier
	}
	name, ok := read(words.next())
	if !ok || !words.next().endsStatement() {
		return Statement{Kind: Control, Name: Statement{Kind: kind}.Keyword()}
	}
	return Statement{Kind: kind, Name: name}
}
