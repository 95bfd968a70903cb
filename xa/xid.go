package xa

import (
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
)

// MaxIDBytes is the longest global id or branch qualifier that XA allows.
const MaxIDBytes = 64

// Xid names one branch of a transaction. It is comparable, and its zero value names nothing.
type Xid struct {
	format int32
	global string
	branch string
}

// NewXid returns the Xid with the given parts, which may hold any bytes. The format must not be
// negative, the global id has 1 to 64 bytes and the branch qualifier at most 64.
func NewXid(format int32, globalID, branchQualifier string) (Xid, error) {
	switch {
	case format < 0:
		return Xid{}, fmt.Errorf("xa: format id %d is negative; use zero or more", format)
	case globalID == "" || len(globalID) > MaxIDBytes:
		return Xid{}, fmt.Errorf("xa: global id has %d bytes; use 1 to %d", len(globalID), MaxIDBytes)
	case len(branchQualifier) > MaxIDBytes:
		return Xid{}, fmt.Errorf("xa: branch qualifier has %d bytes; use at most %d", len(branchQualifier), MaxIDBytes)
	}
	return Xid{format, globalID, branchQualifier}, nil
}

// Format returns the number that identifies the scheme by which the ids were made.
func (x Xid) Format() int32 { return x.format }

// GlobalID returns the part that all branches of a transaction share.
func (x Xid) GlobalID() string { return x.global }

// BranchQualifier returns the part that tells the branches of a transaction apart.
func (x Xid) BranchQualifier() string { return x.branch }

// String returns a stable text form that [ParseXid] reads back. It has at most 199 bytes, all of them
// letters, digits or one of "-_.:~", so it is safe in a file name, a log line or an SQL literal.
func (x Xid) String() string {
	return "xa:" + strconv.Itoa(int(x.format)) + ":" + escape(x.global) + ":" + escape(x.branch)
}

// ParseXid is the inverse of [Xid.String]. It accepts no other spelling.
func ParseXid(text string) (Xid, error) {
	if parts := strings.Split(text, ":"); len(parts) == 4 {
		// A part that does not parse cannot survive the comparison below.
		format, _ := strconv.ParseInt(parts[1], 10, 32)
		xid, err := NewXid(int32(format), unescape(parts[2]), unescape(parts[3]))
		if err == nil && xid.String() == text {
			return xid, nil
		}
	}
	return Xid{}, fmt.Errorf("xa: %q is not a branch id; expected xa:FORMAT:GLOBAL:BRANCH", text)
}

const (
	plainBytes = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."
	escapeMark = "~"
)

// escape leaves a plain id readable, because operators meet it in the database's own views.
func escape(id string) string {
	if strings.Trim(id, plainBytes) == "" {
		return id
	}
	return escapeMark + base64.RawURLEncoding.EncodeToString([]byte(id))
}

func unescape(text string) string {
	encoded, ok := strings.CutPrefix(text, escapeMark)
	if !ok {
		return text
	}
	id, _ := base64.RawURLEncoding.DecodeString(encoded)
	return string(id)
}
