package sqltext

import "strings"

// ClassifyMySQL describes MySQL or MariaDB text. Statements that commit implicitly are Ordinary, because
// the server refuses them in an XA transaction.
func ClassifyMySQL(text string) Statement {
	return classifyAll(lexer{rest: text, mysql: true}, classifyOneMySQL)
}

func classifyOneMySQL(first token, words lexer) Statement {
	switch {
	case first.is("insert", "update", "delete", "replace", "load"):
		return Statement{Modifies: true}
	case first.is("begin"):
		if words.next().is("not") { // a compound statement
			return Statement{}
		}
		return Statement{Kind: Control, Name: "BEGIN"}
	case first.is("start", "commit", "xa"):
		return Statement{Kind: Control, Name: strings.ToUpper(string(first))}
	case first.is("savepoint", "release", "rollback"):
		return classifyOne(first, words)
	}
	var statement Statement
	for previous, word := first, words.next(); !word.endsStatement(); previous, word = word, words.next() {
		if word.is("release_all_locks") { // which would take the fence away
			return Statement{Kind: Control, Name: "RELEASE_ALL_LOCKS"}
		}
		statement.Modifies = statement.Modifies || previous.is("for") && word.is("update")
	}
	return statement
}

// mysqlIdentifier returns the savepoint name that t spells. Case does not matter, even in quotes.
func (t token) mysqlIdentifier() (name string, ok bool) {
	name = strings.ToLower(string(t))
	if len(t) > 2 && (t[0] == '`' || t[0] == '"') && t[len(t)-1] == t[0] {
		return strings.ReplaceAll(name[1:len(name)-1], name[:1]+name[:1], name[:1]), true
	}
	return name, t != "" && isMySQLWordByte(t[0])
}

// skipMySQLBlank also passes the marks of an executable comment, whose content is code.
func skipMySQLBlank(text string) string {
	for text != "" {
		switch {
		case text[0] <= ' ':
			text = text[1:]
		case text[0] == '#', strings.HasPrefix(text, "--") && (len(text) == 2 || text[2] <= ' '):
			_, text, _ = strings.Cut(text, "\n")
		case strings.HasPrefix(text, "/*!"), strings.HasPrefix(text, "/*M!"):
			_, text, _ = strings.Cut(text, "!")
			text = strings.TrimLeft(text, "0123456789")
		case strings.HasPrefix(text, "/*"):
			_, text, _ = strings.Cut(text[2:], "*/")
		case strings.HasPrefix(text, "*/") && !strings.HasPrefix(text, "*/*"):
			text = text[2:]
		default:
			return text
		}
	}
	return ""
}

func mysqlTokenLength(text string) int {
	quote := text[0]
	if quote != '\'' && quote != '"' && quote != '`' {
		length := 0
		for length < len(text) && isMySQLWordByte(text[length]) {
			length++
		}
		return max(length, 1)
	}
	for i := 1; i < len(text); i++ {
		switch {
		case text[i] == '\\' && quote != '`', text[i] == quote && i+1 < len(text) && text[i+1] == quote:
			i++
		case text[i] == quote:
			return i + 1
		}
	}
	return len(text)
}

func isMySQLWordByte(c byte) bool { return isLetter(c) || isDigit(c) || c == '$' }
