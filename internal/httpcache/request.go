package httpcache

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// ReadBody returns the body of r, and replaces it by one that yields the same bytes and the same error.
func ReadBody(r *http.Request, limit int64) ([]byte, error) {
	if r.Body == nil || r.Body == http.NoBody {
		return nil, nil
	}
	tooLarge := fmt.Errorf("the request body is over %d bytes", limit)
	if r.ContentLength > limit {
		return nil, tooLarge
	}
	data, whole, err := ReadAhead(&r.Body, limit)
	if err == nil && !whole {
		err = tooLarge
	}
	return data, err
}

// ReadAhead reads up to limit bytes of a body without using them up, and reports whether that was all.
func ReadAhead(body *io.ReadCloser, limit int64) (data []byte, whole bool, err error) {
	original := *body
	data, err = io.ReadAll(io.LimitReader(original, limit+1))
	whole = err == nil && int64(len(data)) <= limit
	var rest io.Reader = original
	if err != nil {
		rest = failingReader{err}
	} else if whole {
		rest = http.NoBody
	}
	*body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(data), rest), original}
	return data, whole, err
}

type failingReader struct{ err error }

func (f failingReader) Read([]byte) (int, error) { return 0, f.err }

// FormType reports whether a body of that content type holds a form, and gives the boundary of a multipart one.
func FormType(contentType string) (isForm bool, boundary string) {
	switch mediaType, parameters, _ := mime.ParseMediaType(contentType); mediaType {
	case "application/x-www-form-urlencoded":
		return true, ""
	case "multipart/form-data":
		return parameters["boundary"] != "", parameters["boundary"]
	}
	return false, ""
}

// ParseForm returns the fields of a form, and whether it has uploaded files besides.
func ParseForm(body []byte, boundary string) (fields url.Values, hasFiles bool, err error) {
	if boundary == "" {
		fields, err = url.ParseQuery(string(body))
		return fields, false, err
	}
	form, err := multipart.NewReader(bytes.NewReader(body), boundary).ReadForm(int64(len(body)) + 1)
	if err != nil {
		return nil, false, err
	}
	return form.Value, len(form.File) > 0, form.RemoveAll()
}

// Charset returns the charset parameter of the Content-Type.
func Charset(header http.Header) string {
	contentType := header["Content-Type"]
	if len(contentType) == 0 {
		return ""
	}
	_, parameters, _ := mime.ParseMediaType(contentType[0])
	return parameters["charset"]
}

// maxParameters is below the number at which net/url gives up, and the handler would see none.
const maxParameters = 1000

var errTooManyParameters = errors.New("the query has over " + strconv.Itoa(maxParameters) + " parameters")

// Query returns the values that url.ParseQuery would give for name, without allocating in the usual case.
func Query(query, name string) (first string, rest []string, found bool, err error) {
	if len(query) > maxParameters && strings.Count(query, "&") >= maxParameters {
		return "", nil, false, errTooManyParameters
	}
	for query != "" {
		var pair string
		pair, query, _ = strings.Cut(query, "&")
		key, value, _ := strings.Cut(pair, "=")
		if key, err := url.QueryUnescape(key); err != nil || key != name || pair == "" || strings.Contains(pair, ";") {
			continue
		}
		switch value, err := url.QueryUnescape(value); {
		case err != nil:
		case found:
			rest = append(rest, value)
		default:
			first, found = value, true
		}
	}
	return first, rest, found, nil
}

// Locale is a language and a country, either of which may be empty.
type Locale struct{ Language, Country string }

// String returns the locale as Java writes it, such as en_US.
func (l Locale) String() string {
	if l.Country == "" {
		return l.Language
	}
	return l.Language + "_" + l.Country
}

// PreferredLocale returns the first choice of the Accept-Language header.
func PreferredLocale(header http.Header) Locale {
	best, bestWeight := "", 0.0
	for choice := range Elements(header["Accept-Language"]) {
		tag, parameter, _ := strings.Cut(choice, ";")
		weight := 1.0
		if text, ok := strings.CutPrefix(strings.TrimSpace(parameter), "q="); ok {
			weight, _ = strconv.ParseFloat(text, 64) // a malformed one counts as zero
		}
		if tag = strings.TrimSpace(tag); weight > bestWeight && tag != "*" {
			best, bestWeight = tag, weight
		}
	}
	language, country, _ := strings.Cut(best, "-")
	return Locale{strings.ToLower(language), strings.ToUpper(country)}
}
