// Package txid is the format of the ids that our transaction manager gives out.
package txid

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/fnv"
	"strconv"
	"strings"

	"github.com/xacache/xacache/xa"
)

// Format is the XA format id of our branches: "xach" in ASCII.
const Format int32 = 0x78616368

// Node identifies a log, and so the owner of a branch.
type Node uint64

func (n Node) String() string { return string(n.appendTo(make([]byte, 0, 16))) }

func (n Node) appendTo(text []byte) []byte {
	return hex.AppendEncode(text, binary.BigEndian.AppendUint64(make([]byte, 0, 8), uint64(n)))
}

// ParseNode is the inverse of Node.String, and accepts no other spelling.
func ParseNode(text string) (node Node, ok bool) {
	number, _ := strconv.ParseUint(text, 16, 64)
	return Node(number), Node(number).String() == text
}

// disklessBit is in no run number of a log.
const disklessBit = 1 << 63

// DisklessRun returns the run number that a cluster's diskless replicas share. Each incarnation is a node
// of its own, so the number is free to say whose roster knows that node.
func DisklessRun(cluster uint64) uint64 { return cluster | disklessBit }

// Run is one life of a transaction manager.
type Run struct {
	Node   Node
	Number uint64
	// Anonymous is set for a manager without a log. Its Node is a hash of its resources' names, which
	// its replicas share, and its Number is random.
	Anonymous bool
}

// Owner returns the key under which the run's commit records are kept in a database.
func (r Run) Owner() string {
	if r.Anonymous {
		return r.Node.String() + "-" + strconv.FormatUint(r.Number, 10)
	}
	return r.Node.String()
}

// ID is a global transaction id.
type ID struct {
	Node   Node
	Run    uint64
	Serial uint64
}

// String returns NODE-RUN-SERIAL, which has at most 58 bytes.
func (id ID) String() string { return string(id.appendTo(make([]byte, 0, xa.MaxIDBytes))) }

func (id ID) appendTo(text []byte) []byte {
	text = strconv.AppendUint(append(id.Node.appendTo(text), '-'), id.Run, 10)
	return strconv.AppendUint(append(text, '-'), id.Serial, 10)
}

// Diskless reports whether a prepared branch with this id is that of a replica with no log.
func (id ID) Diskless() bool { return id.Run&disklessBit != 0 }

// Branch returns the transaction's branch on a resource whose name has passed CheckName.
func (id ID) Branch(resource string) xa.Xid {
	xid, _ := xa.NewXid(Format, id.String(), resource)
	return xid
}

// Parse is the inverse of ID.String, and accepts no other spelling.
func Parse(text string) (id ID, ok bool) {
	first, rest, _ := strings.Cut(text, "-")
	second, third, found := strings.Cut(rest, "-")
	if !found {
		return ID{}, false
	}
	// A part that does not parse cannot survive the comparison below.
	node, _ := strconv.ParseUint(first, 16, 64)
	id.Node = Node(node)
	id.Run, _ = strconv.ParseUint(second, 10, 64)
	id.Serial, _ = strconv.ParseUint(third, 10, 64)
	return id, string(id.appendTo(make([]byte, 0, xa.MaxIDBytes))) == text
}

// Of returns the transaction that a branch belongs to, if some manager like ours made it.
func Of(xid xa.Xid) (id ID, ok bool) {
	if xid.Format() != Format {
		return ID{}, false
	}
	return Parse(xid.GlobalID())
}

// CheckName refuses a resource name that cannot be a branch qualifier.
func CheckName(name string) error {
	if name == "" || len(name) > xa.MaxIDBytes {
		return fmt.Errorf("resource name %q has %d bytes; set a Name of 1 to %d bytes that stays the same across restarts",
			name, len(name), xa.MaxIDBytes)
	}
	return nil
}

// FenceKey is the shared lock that a database branch holds, so that its session can be found after its
// client has gone. Two transactions with one key are harmless: fencing one merely aborts the other.
type FenceKey struct {
	Node        uint32
	Transaction uint32 // the run's low 12 bits, then the serial's low 20
}

const serialBits = 20

// FenceKeyOf returns the key of a branch. Another manager's branch gets a hash.
func FenceKeyOf(xid xa.Xid) FenceKey {
	id, ok := Of(xid)
	if !ok {
		hash := fnv.New64a()
		hash.Write([]byte(xid.GlobalID()))
		sum := hash.Sum64()
		return FenceKey{uint32(sum >> 32), uint32(sum)}
	}
	return FenceKey{uint32(id.Node >> 32), uint32(id.Run<<serialBits | id.Serial&(1<<serialBits-1))}
}

// FenceKeys returns the inclusive range of the run's own keys. Any other key with the same Node is
// another run's. A session would have to outlast 4,096 restarts, none of which reached its database,
// to be taken for a live one.
func (r Run) FenceKeys() (first, last FenceKey) {
	first = FenceKey{uint32(r.Node >> 32), uint32(r.Number << serialBits)}
	return first, FenceKey{first.Node, first.Transaction | (1<<serialBits - 1)}
}
