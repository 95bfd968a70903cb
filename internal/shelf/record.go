package shelf

import (
	"encoding/binary"
	"fmt"

	"github.com/xacache/xacache/internal/logstore"
)

// Record is a stored entry. Times are in Unix nanoseconds, and zero is never. Its form is part of the
// log's format version: the numbers as varints, then the tags, then the value.
type Record struct {
	Deadline    int64 // when it expires unless it is read
	Limit       int64 // when it expires in any case
	AfterAccess int64 // how long a read extends its life
	RefreshAt   int64
	Priority    int64
	// Written and Loaded are stamps, of which one is set. They mean something only in the writing process.
	Written, Loaded int64

	Tags  []string
	Value []byte
}

func (r *Record) numbers() [7]*int64 {
	return [...]*int64{&r.Deadline, &r.Limit, &r.AfterAccess, &r.RefreshAt, &r.Priority, &r.Written, &r.Loaded}
}

func (r *Record) appendTo(data []byte) []byte {
	for _, number := range r.numbers() {
		data = binary.AppendUvarint(data, uint64(*number))
	}
	data = binary.AppendUvarint(data, uint64(len(r.Tags)))
	for _, tag := range r.Tags {
		data = appendText(data, tag)
	}
	return append(data, r.Value...)
}

var errBadRecord = fmt.Errorf("%w: an entry does not parse", logstore.ErrDamaged)

func parseRecord(data []byte) (r Record, err error) {
	next := func() uint64 {
		number, size := binary.Uvarint(data)
		if size <= 0 || size > 1 && data[size-1] == 0 { // appendTo never pads a number
			err = errBadRecord
			return 0
		}
		data = data[size:]
		return number
	}
	for _, number := range r.numbers() {
		*number = int64(next())
	}
	for tags := next(); tags > 0 && err == nil; tags-- {
		size := next()
		if size > uint64(len(data)) {
			return Record{}, errBadRecord
		}
		r.Tags, data = append(r.Tags, string(data[:size])), data[size:]
	}
	if err != nil {
		return Record{}, err
	}
	r.Value = data
	return r, nil
}
