package sqltext

// OnlyReads reports whether text is one statement that shows no sign of writing. It may still write through a function.
func OnlyReads(text string) bool { return onlyReads(lexer{rest: text}) }

// OnlyReadsMySQL is OnlyReads for MySQL and MariaDB.
func OnlyReadsMySQL(text string) bool { return onlyReads(lexer{rest: text, mysql: true}) }

func onlyReads(words lexer) bool {
	word := words.next()
	if !word.is("select", "with", "show", "values", "table", "(") {
		return false
	}
	for ; !word.endsStatement(); word = words.next() {
		if word.is("insert", "update", "delete", "merge", "into") {
			return false
		}
	}
	return words.next() == ""
}

// KeepsSessionMySQL reports whether text is one query or change of rows. Anything else may change the current
// database, the SQL mode or the character set, which the server fixes in a statement when it prepares it.
func KeepsSessionMySQL(text string) bool {
	words := lexer{rest: text, mysql: true}
	first := words.next()
	words.skipStatement(first)
	return first.is("select", "with", "insert", "update", "delete", "replace", "(") && words.next() == ""
}
