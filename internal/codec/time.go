package codec

import (
	"fmt"
	"reflect"
	"strings"
	"sync"
	"time"
)

const (
	utcTimeItems   = 2
	zonedTimeItems = 5

	// rulesPrefix marks a location that has rules although its name is also its abbreviation, such as CET.
	// Without it, such a name stands for a fixed zone.
	rulesPrefix = ":"
)

// timePlan stores a time.Time. Its own marshalers drop the location, and refuse some offsets and years.
type timePlan struct{ selfContained }

func (timePlan) encode(w *walk, dst []byte, v reflect.Value) ([]byte, error) {
	t := *as[time.Time](v)
	items := zonedTimeItems
	if t.Location() == time.UTC {
		items = utcTimeItems
	}
	dst = appendLength(dst, majorArray, items)
	dst = appendInt(appendInt(dst, t.Unix()), int64(t.Nanosecond()))
	if items == utcTimeItems {
		return dst, nil
	}
	abbreviation, offset := t.Zone()
	location := t.Location().String()
	if start, end := t.ZoneBounds(); location == abbreviation && (!start.IsZero() || !end.IsZero()) {
		location = rulesPrefix + location
	}
	if !w.unverified && hasTransition(t) && !sameZone(t, inZone(t, offset, abbreviation, location)) {
		return nil, fmt.Errorf("%w: the zone %q has rules that time.LoadLocation does not find under that name: "+
			"convert the time to UTC, or to a zone that it finds", ErrLossy, t.Location())
	}
	return appendString(appendString(appendInt(dst, int64(offset)), abbreviation), location), nil
}

// hasTransition reports whether t's zone changes its offset at some later time.
func hasTransition(t time.Time) bool {
	_, end := t.ZoneBounds()
	return !end.IsZero()
}

// sameZone reports whether decoded, at the same instant, shows the original's clock time from then on.
// Of the local zone only the offset counts, since it is another on each machine.
func sameZone(original, decoded time.Time) bool {
	_, offset := original.Zone()
	_, decodedOffset := decoded.Zone()
	_, end := original.ZoneBounds()
	_, decodedEnd := decoded.ZoneBounds()
	return offset == decodedOffset && (original.Location() == time.Local || end.IsZero() || end.Equal(decodedEnd))
}

func (timePlan) decode(w *walk, v reflect.Value) {
	items := w.length(majorArray, "a time")
	seconds, nanoseconds := w.int(), w.int()
	if items != utcTimeItems && items != zonedTimeItems || nanoseconds < 0 || nanoseconds >= int64(time.Second) {
		w.expected("a time")
		return
	}
	t := time.Unix(seconds, nanoseconds).UTC()
	if items == zonedTimeItems {
		offset, abbreviation, location := readSigned[int](&w.reader), w.string(), w.string()
		t = inZone(t, offset, abbreviation, location)
	}
	*as[time.Time](v) = t
}

// inZone puts t in the named location if this machine agrees on the offset there, and else in a fixed zone.
func inZone(t time.Time, offset int, abbreviation, location string) time.Time {
	if known := findLocation(location, abbreviation); known != nil {
		if name, seconds := t.In(known).Zone(); name == abbreviation && seconds == offset {
			return t.In(known)
		}
	}
	return t.In(time.FixedZone(abbreviation, offset))
}

// locations caches time.LoadLocation, which reads a file. It holds only names that exist.
var locations sync.Map

func findLocation(name, abbreviation string) *time.Location {
	switch name {
	case time.Local.String():
		return time.Local
	case abbreviation: // as in every fixed zone
		return nil
	}
	if name = strings.TrimPrefix(name, rulesPrefix); name == time.Local.String() {
		return time.Local
	}
	if cached, ok := locations.Load(name); ok {
		return cached.(*time.Location)
	}
	loaded, err := time.LoadLocation(name)
	if err != nil {
		return nil
	}
	locations.Store(name, loaded)
	return loaded
}

// equal ignores monotonic readings, as Time.Equal does only if one of the two has lost its own.
func (timePlan) equal(_ *walk, a, b reflect.Value) bool {
	return as[time.Time](a).Round(0).Equal(*as[time.Time](b))
}

func (timePlan) shape() (string, []plan) { return "time", nil }
