package codec

import (
	"bytes"
	"math/big"
	"reflect"
)

// bigNumber is a pointer to a big.Int, big.Float or big.Rat.
type bigNumber[N any] interface {
	*N
	gobCodec
	Cmp(*N) int
}

// bigPlan stores a number of math/big, and compares it by value.
type bigPlan[N any, P bigNumber[N]] struct {
	name string
	copy func(dst, src *N) *N
}

var (
	bigIntPlan   = &bigPlan[big.Int, *big.Int]{"big.Int", (*big.Int).Set}
	bigRatPlan   = &bigPlan[big.Rat, *big.Rat]{"big.Rat", (*big.Rat).Set}
	bigFloatPlan = &bigPlan[big.Float, *big.Float]{"big.Float", (*big.Float).Copy}
)

func (*bigPlan[N, P]) encode(_ *walk, dst []byte, v reflect.Value) ([]byte, error) {
	data, err := P(as[N](v)).GobEncode()
	return appendBytes(dst, data), err
}

func (p *bigPlan[N, P]) decode(w *walk, v reflect.Value) {
	n, data := P(as[N](v)), w.bytes()
	var again []byte
	err := guarded(func() (err error) {
		if err = n.GobDecode(data); err == nil {
			again, err = n.GobEncode()
		}
		return err
	})
	// GobDecode is lax: it takes no bytes at all for zero, for one.
	if err != nil || !bytes.Equal(again, data) {
		w.expected("a " + p.name)
	}
}

func (p *bigPlan[N, P]) detach(_ *walk, v reflect.Value) error {
	*as[N](v) = *p.copy(new(N), as[N](v))
	return nil
}

func (*bigPlan[N, P]) equal(_ *walk, a, b reflect.Value) bool {
	return P(as[N](a)).Cmp(as[N](b)) == 0
}

func (p *bigPlan[N, P]) shape() (string, []plan) { return p.name, nil }
