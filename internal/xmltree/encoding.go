package xmltree

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// signatures are the beginnings that settle the encoding whatever is declared. UTF-32 comes first, because
// its marks begin with those of UTF-16.
var signatures = []struct {
	prefixes []string
	encoding encoding.Encoding
}{
	{[]string{"\xff\xfe\x00\x00", "<\x00\x00\x00"}, utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{[]string{"\x00\x00\xfe\xff", "\x00\x00\x00<"}, utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{[]string{"\xff\xfe", "<\x00", "\r\x00", "\n\x00", " \x00"}, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)},
	{[]string{"\xfe\xff", "\x00<", "\x00\r", "\x00\n", "\x00 "}, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
	{[]string{"\xef\xbb\xbf"}, encoding.Nop},
}

var (
	declaration      = regexp.MustCompile(`^\s*<\?xml\s[^>]*\?>`)
	declaredEncoding = regexp.MustCompile(`encoding\s*=\s*["']([^"']*)["']`)
)

// toUTF8 returns the document in UTF-8, with line feeds for line ends and no declaration.
func toUTF8(data []byte, charset string) (text []byte, guessedAt int, err error) {
	from, err := detect(data, charset)
	if err != nil {
		return nil, 0, err
	}
	if text, err = from.NewDecoder().Bytes(data); err != nil {
		return nil, 0, &Error{1, fmt.Sprintf("the text cannot be decoded (%v); save it as UTF-8", err)}
	}
	text = bytes.TrimRight(bytes.TrimLeft(text, "\ufeff"), "\x00\x1a")
	text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))

	if !utf8.Valid(text) {
		text, guessedAt = mend(text)
	}
	declared := declaration.Find(text)
	lines := bytes.Repeat([]byte("\n"), bytes.Count(declared, []byte("\n")))
	return append(lines, text[len(declared):]...), guessedAt, nil
}

func detect(data []byte, charset string) (encoding.Encoding, error) {
	for _, signature := range signatures {
		for _, prefix := range signature.prefixes {
			if bytes.HasPrefix(data, []byte(prefix)) {
				return signature.encoding, nil
			}
		}
	}
	if match := declaredEncoding.FindSubmatch(declaration.Find(data)); charset == "" && match != nil {
		charset = string(match[1])
	}
	// A declaration of UTF-16 that could be read a byte at a time has outlived a conversion.
	if charset == "" || strings.HasPrefix(strings.ToLower(charset), "utf") {
		return encoding.Nop, nil
	}
	named, err := htmlindex.Get(charset)
	if err != nil {
		return nil, &Error{1, fmt.Sprintf("the encoding %.40q is unknown; save the text as UTF-8, and declare that", charset)}
	}
	return named, nil
}

// mend reads as Windows-1252 the bytes that are not UTF-8, so a file that two editors have had keeps the
// letters of both. It also returns the first line that has one.
func mend(text []byte) (mended []byte, firstLine int) {
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		if r == utf8.RuneError && size == 1 {
			if r = charmap.Windows1252.DecodeByte(text[0]); firstLine == 0 {
				firstLine = 1 + bytes.Count(mended, []byte("\n"))
			}
		}
		mended, text = utf8.AppendRune(mended, r), text[size:]
	}
	return mended, firstLine
}
