package sqltext

import "strings"

// token is a word, a quoted string or name with its quotes, or one other byte. It is empty at the end.
type token string

func (t token) is(keywords ...string) bool {
	for _, keyword := range keywords {
		if len(t) == len(keyword) && strings.EqualFold(string(t), keyword) {
			return true
		}
	}
	return false
}

func (t token) endsStatement() bool { return t == "" || t == ";" }

// identifier returns the name that t spells. Only ASCII letters are folded, as on a UTF-8 server.
func (t token) identifier() (name string, ok bool) {
	switch {
	case len(t) > 2 && t[0] == '"' && t[len(t)-1] == '"':
		return strings.ReplaceAll(string(t[1:len(t)-1]), `""`, `"`), true
	case t == "" || !isLetter(t[0]) || t[len(t)-1] == '\'':
		return "", false
	}
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r - 'A' + 'a'
		}
		return r
	}, string(t)), true
}

// lexer splits text as PostgreSQL does with standard_conforming_strings on, or as MySQL does in its default
// mode. A copy looks ahead.
type lexer struct {
	rest  string
	mysql bool
}

func (l *lexer) done() bool { return l.rest == "" }

func (l *lexer) next() token {
	skip, measure := skipBlank, tokenLength
	if l.mysql {
		skip, measure = skipMySQLBlank, mysqlTokenLength
	}
	l.rest = skip(l.rest)
	if l.rest == "" {
		return ""
	}
	length := measure(l.rest)
	next := token(l.rest[:length])
	l.rest = l.rest[length:]
	return next
}

// skipBeforeName passes an optional keyword, unless it is the statement's last word and so a name.
func (l *lexer) skipBeforeName(keywords ...string) {
	ahead := *l
	if !ahead.next().is(keywords...) {
		return
	}
	if after := ahead; !after.next().endsStatement() {
		*l = ahead
	}
}

// skipStatement passes the rest of the statement that began with first, and its semicolon.
func (l *lexer) skipStatement(first token) {
	if !strings.Contains(l.rest, ";") {
		l.rest = ""
		return
	}
	// The body of CREATE FUNCTION … BEGIN ATOMIC holds statements, of which only the last begins with END.
	routine, inBody := l.createsRoutine(first), false
	for previous, word := first, l.next(); word != ""; previous, word = word, l.next() {
		switch {
		case inBody:
			inBody = !word.is("end") || !previous.is(";", "atomic")
		case word == ";":
			return
		case routine:
			inBody = previous.is("begin") && word.is("atomic")
		}
	}
}

func (l *lexer) createsRoutine(first token) bool {
	if l.mysql || !first.is("create") {
		return false
	}
	ahead := *l
	ahead.skipBeforeName("or")
	ahead.skipBeforeName("replace")
	return ahead.next().is("function", "procedure")
}

func skipBlank(text string) string {
	for text != "" {
		switch {
		case text[0] <= ' ':
			text = text[1:]
		case strings.HasPrefix(text, "--"):
			end := strings.IndexAny(text, "\r\n")
			if end < 0 {
				return ""
			}
			text = text[end:]
		case strings.HasPrefix(text, "/*"):
			text = text[commentLength(text):]
		default:
			return text
		}
	}
	return ""
}

// commentLength measures a block comment, which nests.
func commentLength(text string) int {
	depth := 0
	for i := 0; i+1 < len(text); i++ {
		switch text[i : i+2] {
		case "/*":
			depth++
			i++
		case "*/":
			depth--
			i++
			if depth == 0 {
				return i + 1
			}
		}
	}
	return len(text)
}

func tokenLength(text string) int {
	switch first := text[0]; {
	case first == '\'' || first == '"':
		return quotedLength(text, false)
	case first == '$':
		return dollarLength(text)
	case (first == 'e' || first == 'E') && strings.HasPrefix(text[1:], "'"):
		return 1 + quotedLength(text[1:], true)
	case isLetter(first):
		length := 1
		for length < len(text) && (isLetter(text[length]) || isDigit(text[length]) || text[length] == '$') {
			length++
		}
		return length
	}
	return 1
}

func quotedLength(text string, escapes bool) int {
	quote := text[0]
	for i := 1; i < len(text); i++ {
		switch {
		case escapes && text[i] == '\\':
			i++
		case text[i] != quote:
		case i+1 < len(text) && text[i+1] == quote:
			i++
		case escapes && strings.HasPrefix(skipBlank(text[i+1:]), "'"):
			// A string that is continued on the next line keeps its escapes.
			i = len(text) - len(skipBlank(text[i+1:]))
		default:
			return i + 1
		}
	}
	return len(text)
}

// dollarLength measures $tag$…$tag$, or the lone dollar sign of a parameter.
func dollarLength(text string) int {
	end := 1
	for end < len(text) && (isLetter(text[end]) || end > 1 && isDigit(text[end])) {
		end++
	}
	if end == len(text) || text[end] != '$' {
		return 1
	}
	tag := text[:end+1]
	body := strings.Index(text[len(tag):], tag)
	if body < 0 {
		return len(text)
	}
	return body + 2*len(tag)
}

func isLetter(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || c == '_' || c >= 0x80
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
