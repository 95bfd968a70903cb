package codec

import (
	"reflect"
	"sync"
	"time"
)

const (
	utcTimeItems   = 2
	zonedTimeItems = 5
)

// timePlan stores a time.Time. Its own marshalers drop the location, and refuse some offsets and years.
type timePlan struct{ selfContained }

func (timePlan) encode(_ *walk, dst []byte, v reflect.Value) ([]byte, error) {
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
	dst = appendString(appendInt(dst, int64(offset)), abbreviation)
	return appendString(dst, t.Location().String()), nil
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
