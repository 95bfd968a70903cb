package codec

import (
	"bytes"
	"encoding/gob"
	"encoding/json"
	"errors"
	"math/big"
	"net/netip"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"
)

// Types whose data only their own marshalers can reach.
type (
	viaBinary struct{ data []byte }
	viaCBOR   struct{ items []int }
	viaGob    struct{ counts map[string]int }
	viaText   struct{ text *string }
	viaJSON   struct{ names []string }
)

func (v viaBinary) MarshalBinary() ([]byte, error)     { return v.data, nil }
func (v *viaBinary) UnmarshalBinary(data []byte) error { v.data = data; return nil } // keeps its argument

func (v *viaCBOR) MarshalCBOR() ([]byte, error)    { return cbor.Marshal(v.items) }
func (v *viaCBOR) UnmarshalCBOR(data []byte) error { return cbor.Unmarshal(data, &v.items) }

func (v *viaGob) GobEncode() ([]byte, error) {
	var buf bytes.Buffer
	err := gob.NewEncoder(&buf).Encode(v.counts) // in a different order each time
	return buf.Bytes(), err
}
func (v *viaGob) GobDecode(data []byte) error {
	return gob.NewDecoder(bytes.NewReader(data)).Decode(&v.counts)
}

func (v viaText) MarshalText() ([]byte, error)     { return []byte(*v.text), nil } // panics when zero
func (v *viaText) UnmarshalText(data []byte) error { v.text = new(string(data)); return nil }

func (v *viaJSON) MarshalJSON() ([]byte, error)    { return json.Marshal(v.names) }
func (v *viaJSON) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &v.names) }

// redacted has marshalers that are meant for display.
type redacted struct{ Secret string }

func (redacted) MarshalJSON() ([]byte, error) { return []byte(`"***"`), nil }
func (*redacted) UnmarshalJSON([]byte) error  { return nil }

// wordSet is a map that unmarshals into its receiver.
type wordSet map[string]bool

func (s wordSet) MarshalBinary() (data []byte, _ error) {
	for word := range s {
		data = append(data, word+" "...)
	}
	return data, nil
}

func (s wordSet) UnmarshalBinary(data []byte) error {
	for word := range strings.FieldsSeq(string(data)) {
		s[word] = true
	}
	return nil
}

var errBroken = errors.New("broken")

// broken can be copied field by field, but neither encoded nor decoded.
type broken struct{ Items []int }

func (broken) MarshalBinary() ([]byte, error) { return nil, errBroken }
func (*broken) UnmarshalBinary([]byte) error  { panic("damaged") }

// overriding embeds a marshaler and has its own as well.
type overriding struct {
	time.Time
	note byte
}

func (o overriding) MarshalBinary() ([]byte, error) {
	data, err := o.Time.MarshalBinary()
	return append(data, o.note), err
}

func (o *overriding) UnmarshalBinary(data []byte) error {
	o.note = data[len(data)-1]
	return o.Time.UnmarshalBinary(data[:len(data)-1])
}

// boxed is generic, and overrides an embedded marshaler likewise.
type boxed[T any] struct {
	time.Time
	item T
}

func (b *boxed[T]) MarshalJSON() ([]byte, error)    { return json.Marshal(b.item) }
func (b *boxed[T]) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &b.item) }

type node struct {
	Value int
	Next  *node
}

// loop holds a node that is its own successor, which only its marshaler can store.
type loop struct{ Start *node }

func (l loop) MarshalBinary() ([]byte, error) { return []byte{byte(l.Start.Value)}, nil }

func (l *loop) UnmarshalBinary(data []byte) error {
	l.Start = &node{Value: int(data[0])}
	l.Start.Next = l.Start
	return nil
}

type tree struct {
	Label    string
	Children []tree
	Index    map[int8]*tree
}

// plain has every kind that rapid can make up.
type plain struct {
	Bool    bool
	Int     int
	Int8    int8
	Int16   int16
	Int32   int32
	Int64   int64
	Uint    uint
	Uint8   uint8
	Uint16  uint16
	Uint32  uint32
	Uint64  uint64
	Uintptr uintptr
	Float32 float32
	Float64 float64
	String  string
	Bytes   []byte
	ID      [3]byte
	Grid    [2][]int16
	Twice   **string
	List    *[]string
	Table   map[[2]int8]map[string][]byte
	Chain   *node
}

// rich adds the types that have plans of their own.
type rich struct {
	Plain   *plain
	Tree    tree
	Times   map[time.Time]complex64
	Int     *big.Int
	Float   *big.Float
	Rat     big.Rat
	Address netip.Addr
	Binary  viaBinary
	CBOR    viaCBOR
}

func richSample() rich {
	return rich{
		Plain:   &plain{Int64: -1 << 40, String: "\xff", Bytes: []byte{1}, Twice: new(new("x")), List: new([]string{"a"})},
		Tree:    tree{Label: "root", Children: []tree{{}}, Index: map[int8]*tree{-1: {Label: "leaf"}, 1: nil}},
		Times:   map[time.Time]complex64{time.Unix(1, 2).In(time.FixedZone("X", 61)): 1i, {}: 2},
		Int:     big.NewInt(-300),
		Float:   big.NewFloat(1.5),
		Rat:     *big.NewRat(1, 3),
		Address: netip.MustParseAddr("fe80::1%eth0"),
		Binary:  viaBinary{[]byte("binary")},
		CBOR:    viaCBOR{[]int{1}},
	}
}
