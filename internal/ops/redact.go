package ops

import "regexp"

var (
	// The forms are scheme://user:password@, MySQL's user:password@tcp(…), and password=… in a query or a
	// list of keywords. A password may hold an @, so each match runs to the last one in its word.
	urlPassword     = regexp.MustCompile(`(://[^:/@\s]*:)\S*@`)
	mysqlPassword   = regexp.MustCompile(`([^:/@\s]*:)[^/\s]\S*(@(?:tcp[46]?|unix)?[(/])`)
	keywordPassword = regexp.MustCompile(`(?i)(password\s*=\s*)('(?:\\.|[^'\\])*'?|(?:\\.|[^\s&])+)`)
)

// Redact hides the passwords of any connection strings in text. Errors pass through it on their way out,
// since a resource's may quote one.
func Redact(text string) string {
	text = urlPassword.ReplaceAllString(text, "${1}xxxxx@")
	text = mysqlPassword.ReplaceAllString(text, "${1}xxxxx${2}")
	return keywordPassword.ReplaceAllString(text, "${1}xxxxx")
}
