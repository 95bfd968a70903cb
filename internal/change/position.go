package change

import (
	"errors"
	"slices"
	"strconv"
	"strings"
)

// Position is a place in a database's stream of changes: the set of transactions that had ended by then.
// Transactions end out of order, so one number cannot describe it. The zero value includes none.
type Position struct {
	// Epoch changes when the database crashes or fails over. It may then use an id a second time, so
	// positions of different epochs cannot be compared.
	Epoch int64
	// Next is above the id of every transaction that had ended.
	Next uint64
	// Open are the ids below Next that had not, in order. Nobody changes the slice.
	Open []uint64
}

var errNotPosition = errors.New("it is not a position")

// Includes reports whether a transaction had ended.
func (p Position) Includes(id uint64) bool {
	_, open := slices.BinarySearch(p.Open, id)
	return id < p.Next && !open
}

// Covers reports whether p includes all that other does.
func (p Position) Covers(other Position) bool {
	return p.Epoch == other.Epoch && p.Next >= other.Next && !slices.ContainsFunc(p.Open, other.Includes)
}

// Toward returns p together with the transactions of goal whose ids are at most through.
func (p Position) Toward(goal Position, through uint64) Position {
	next := Position{Epoch: p.Epoch, Next: max(p.Next, through+1)}
	for _, id := range goal.Open {
		if id <= through {
			next.Open = append(next.Open, id)
		}
	}
	for _, id := range p.Open {
		if id > through {
			next.Open = append(next.Open, id)
		}
	}
	return next
}

// Snapshot returns the text of PostgreSQL's pg_snapshot.
func (p Position) Snapshot() string {
	next := max(p.Next, 1)
	first := next
	if len(p.Open) > 0 {
		first = p.Open[0]
	}
	text := append(strconv.AppendUint(nil, first, 10), ':')
	text = append(strconv.AppendUint(text, next, 10), ':')
	for i, id := range p.Open {
		if i > 0 {
			text = append(text, ',')
		}
		text = strconv.AppendUint(text, id, 10)
	}
	return string(text)
}

// ParseSnapshot is the inverse of Snapshot.
func ParseSnapshot(epoch int64, text string) (p Position, err error) {
	fields := strings.Split(text, ":")
	if len(fields) != 3 {
		return Position{}, errNotPosition
	}
	p.Epoch = epoch
	if p.Next, err = strconv.ParseUint(fields[1], 10, 64); err != nil {
		return Position{}, errNotPosition
	}
	for field := range strings.FieldsFuncSeq(fields[2], func(r rune) bool { return r == ',' }) {
		id, err := strconv.ParseUint(field, 10, 64)
		if err != nil || id == 0 || id >= p.Next || len(p.Open) > 0 && id < p.Open[len(p.Open)-1] {
			return Position{}, errNotPosition
		}
		p.Open = append(p.Open, id)
	}
	return p, nil
}

// String returns text that is safe in a URL, a header or a cookie.
func (p Position) String() string {
	return strconv.FormatUint(uint64(p.Epoch), 36) + "_" + toPlain.Replace(p.Snapshot())
}

var (
	toPlain   = strings.NewReplacer(":", ".", ",", "-")
	fromPlain = strings.NewReplacer(".", ":", "-", ",")
)

// ParsePosition is the inverse of String.
func ParsePosition(text string) (Position, error) {
	head, snapshot, _ := strings.Cut(text, "_")
	epoch, err := strconv.ParseUint(head, 36, 64)
	if err != nil {
		return Position{}, errNotPosition
	}
	return ParseSnapshot(int64(epoch), fromPlain.Replace(snapshot))
}
