package cachespec

import (
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/xacache/xacache/internal/httpcache"
)

// parameter reads a parameter or a parameter-list from a wildcard of the entry's pattern, the query or the form.
func (s *subject) parameter(c *component) (value, error) {
	var form url.Values
	if s.hasBody() {
		if isForm, _ := httpcache.FormType(s.request.Header.Get("Content-Type")); isForm {
			payload := s.body()
			if form = payload.form; payload.formErr != nil {
				return value{}, payload.formErr
			}
		}
	}
	query := s.request.URL.RawQuery
	if c.ID == "*" {
		v := value{present: query != "" || len(form) > 0, text: query}
		if len(form) > 0 {
			v.more = []string{form.Encode()}
		}
		return v, nil
	}
	first, rest, inQuery, err := httpcache.Query(query, c.ID)
	if err != nil {
		return value{}, err
	}
	v, posted := value{present: inQuery, text: first, more: rest}, form[c.ID]
	if text, ok := s.applied.pattern.value(s.request.URL, c.ID); ok {
		if !inQuery && len(posted) == 0 {
			return present(text), nil
		}
		return value{present: true, text: text, more: slices.Concat([]string{strconv.Itoa(len(posted)), first}, rest, posted)}, nil
	}
	switch {
	case len(posted) == 0:
	case !inQuery:
		v, posted = firstOf(posted), nil
	case posted[0] != first: // handlers differ in which they prefer
		return value{}, fmt.Errorf("the query and the form disagree about %q", c.ID)
	default:
		v.more = slices.Concat(rest, []string{strconv.Itoa(len(rest))}, posted)
	}
	if !v.present || c.Type == TypeParameter && c.Index == nil && !c.MultipleIDs {
		return v, nil
	}

	all := slices.Concat([]string{v.text}, v.more)
	if len(posted) > 0 {
		all = slices.Concat([]string{first}, rest, posted)
	}
	if c.Type == TypeParameterList {
		v.more = slices.Sorted(slices.Values(all))
		v.text = strings.Join(v.more, ",")
	}
	return pick(v, all, c), nil
}

// pick applies a component's index or multipleIDs to the values that a request has under one name, in the
// order in which it sent them.
func pick(v value, all []string, c *component) value {
	switch {
	case c.Index != nil && *c.Index >= 0 && *c.Index < len(all):
		v.text, v.more = all[*c.Index], all
	case c.MultipleIDs:
		v.items = all
	}
	return v
}
