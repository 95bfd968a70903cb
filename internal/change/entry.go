package change

import "time"

// Sharing is cache.Sharing, which describes the values.
type Sharing uint8

// The policies.
const (
	Unset Sharing = iota
	NotShared
	Push
	Pull
	PushPull
)

// Shares reports whether values go to the database.
func (s Sharing) Shares() bool { return s > NotShared }

// Entry is the stored part of a shared value.
type Entry struct {
	// Schema is the writer's description of its types. A cache with another does not read the value.
	Schema      string        `cbor:"1,keyasint"`
	Value       []byte        `cbor:"2,keyasint"`
	Tags        []string      `cbor:"3,keyasint,omitempty"`
	AfterWrite  time.Duration `cbor:"4,keyasint,omitempty"`
	AfterAccess time.Duration `cbor:"5,keyasint,omitempty"`
	Priority    int           `cbor:"6,keyasint,omitempty"`
	// Layout identifies the fields that only a marshaler or a codec sees. It is zero if there are none, or the
	// writer does not know of them. A cache with another does not read the value.
	Layout uint64 `cbor:"7,keyasint,omitempty"`
}

// Encode returns the entry's stored form.
func (e Entry) Encode() []byte { return encode(e) }

// DecodeEntry is the inverse of Encode.
func DecodeEntry(data []byte) (Entry, error) { return decode[Entry](data) }

// Shared is a value on its way to or from the database.
type Shared struct {
	Cache, Key string
	Entry
	Sharing Sharing
	// AlwaysAsked says that its cache asks the database on every miss, and so need not be told of it.
	AlwaysAsked bool
	// Writer is the database transaction that stored it.
	Writer uint64
	// Age is how long the database has had it.
	Age time.Duration
}

// Basis says which changes a replica had taken into account when it judged a value to be current: the
// others' up to Position, and its own up to Stamp. Any other change to the value's key outdates it.
type Basis struct {
	Position Position
	Stamp    uint64
}
