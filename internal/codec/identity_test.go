package codec

import (
	"cmp"
	"encoding/json"
	"math/big"
	"net/url"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// smallInt marks a negative number with a sentinel, as BigInt of github.com/cockroachdb/apd does.
type smallInt struct {
	sign *big.Int
	abs  int64
}

var negative = new(big.Int)

func (n smallInt) value() int64 {
	if n.sign == negative {
		return -n.abs
	}
	return n.abs
}

func (n smallInt) MarshalJSON() ([]byte, error) { return json.Marshal(n.value()) }

func (n *smallInt) UnmarshalJSON(data []byte) error {
	err := json.Unmarshal(data, &n.abs)
	if n.abs < 0 {
		n.sign, n.abs = negative, -n.abs
	}
	return err
}

func TestCopyKeepsASentinelThatIsABigNumber(t *testing.T) {
	assert.EqualValues(t, -5, viaMarshalers(t, smallInt{negative, 5}).value())
}

// fare has an exported pointer to a currency that is compared by address.
type fare struct {
	Currency *currency
	Cents    int
}

func (f fare) MarshalJSON() ([]byte, error) { return json.Marshal(f.Cents) }

func (f *fare) UnmarshalJSON(data []byte) error {
	f.Currency = euro
	return json.Unmarshal(data, &f.Cents)
}

func TestCopyKeepsAnExportedInternedPointer(t *testing.T) {
	assert.Same(t, euro, viaMarshalers(t, fare{euro, 5}).Currency)
}

// directory has its lock one struct down.
type (
	directory struct{ names guardedNames }

	guardedNames struct {
		_    sync.Mutex
		byID map[int]string
	}

	member struct {
		ID        int
		directory *directory
	}
)

func (m member) MarshalJSON() ([]byte, error)     { return json.Marshal(m.ID) }
func (m *member) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &m.ID) }

func TestHandleWithANestedLockIsNotCopied(t *testing.T) {
	v := member{1, &directory{guardedNames{byID: map[int]string{1: "ann"}}}}
	assert.Same(t, v.directory, viaMarshalers(t, v).directory)
	_, err := mustFor[member](t).Append(nil, v)
	assert.NoError(t, err)
}

// quotation marshals only its id.
type (
	quotation struct {
		ID    int
		terms quotationTerms
	}
	quotationTerms struct {
		discount int
		round    func(int) int
	}
)

func (q quotation) MarshalJSON() ([]byte, error)     { return json.Marshal(q.ID) }
func (q *quotation) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &q.ID) }

func TestDataBesideAFuncIsNotAHandle(t *testing.T) {
	c, round := mustFor[quotation](t), func(n int) int { return n }
	_, err := c.Append(nil, quotation{1, quotationTerms{20, round}})
	assert.ErrorIs(t, err, ErrLossy)
	_, err = c.Append(nil, quotation{1, quotationTerms{0, round}})
	assert.NoError(t, err)
}

func TestURLWithAUserIsStoredWhole(t *testing.T) {
	link := url.URL{Scheme: "postgres", User: url.UserPassword("ann", "secret"), Host: "db", Path: "shop"}
	c := mustFor[url.URL](t)
	data, err := c.Append(nil, link)
	require.NoError(t, err)
	got, err := c.Decode(data)
	require.NoError(t, err)
	assert.Equal(t, link, got)
}

// quantity remembers the text that it was parsed from, and does not marshal its unit.
type quantity struct {
	Unit   string
	amount int
	text   string
}

func (q quantity) Cmp(other quantity) int       { return cmp.Compare(q.amount, other.amount) }
func (q quantity) Sign() int                    { return cmp.Compare(q.amount, 0) }
func (q quantity) MarshalJSON() ([]byte, error) { return json.Marshal(q.amount) }

func (q *quantity) UnmarshalJSON(data []byte) error {
	q.text = string(data)
	return json.Unmarshal(data, &q.amount)
}

func TestNumberJudgesItsUnexportedFields(t *testing.T) {
	c := mustFor[quantity](t)
	_, err := c.Append(nil, quantity{amount: 5})
	require.NoError(t, err)
	_, err = c.Append(nil, quantity{Unit: "kg", amount: 5})
	assert.ErrorIs(t, err, ErrLossy)
}
