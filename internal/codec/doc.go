// Package codec stores Go values by value: it copies them, compares them and encodes them as CBOR (RFC 8949).
//
// What is decoded equals what was encoded, and a type for which that cannot hold is refused up front.
// General CBOR libraries promise less: they obey struct tags, skip what they cannot reach and let an embedded
// field's marshaler speak for the whole struct. So one plan, compiled here for each type, drives encoding and decoding.
//
// # Stored form
//
// Lengths are definite and every head is in its shortest form.
//
//	bool, integers   the same in CBOR
//	floats           their own width, bit for bit; a complex number is an array of two
//	string           a text string, or a byte string if it is not UTF-8
//	[]byte, [n]byte  a byte string
//	slice, array     an array
//	map              a map, sorted by encoded key
//	struct           a map of every field, sorted by name; tags are ignored
//	pointer          its target, inside an array of one if the target can itself be nil
//	nil              null
//	time.Time        [Unix seconds, nanoseconds], then offset, abbreviation and location unless in UTC;
//	                 a location with rules that is named like its abbreviation begins with ":"
//	marshaler        its output as a byte string; math/big uses its gob form
//	                 or, where that output would lose data, an array of one that holds the type's plain form
//	interface        only in such a plain form: [the name of its dynamic type, the value]
//
// An embedded field is named "0", "1" and so on, so that its type can be renamed. It keeps its Go name if it
// could be mistaken for another embedded field of the struct.
//
// A type's binary, CBOR or gob marshaler is used, in that order of preference. Text and JSON are for display and
// often lose detail, so they serve only a type that cannot be stored field by field. A marshaler that a
// struct inherits from an embedded field serves that field alone. Each output is unmarshaled and compared
// with the original. If they differ the exported fields are stored, and if that too would lose data the error is [ErrLossy].
//
// # Copies
//
// A [Copier] copies values of any type by reflection, since a copy in memory must not lose what an encoding does.
// It uses a plan where the type allows, and otherwise walks the value as a graph.
//
// # Limits
//
// An encoded value may nest [MaxDepth] pointers, slices and maps, and hold [MaxReferences] of them. What two of them
// share is stored twice, and a cycle is an error. A time loses its monotonic reading when encoded.
package codec
