package settle

import (
	"errors"
	"fmt"
	"reflect"
	"sync"

	"github.com/xacache/xacache/internal/participant"
	"github.com/xacache/xacache/internal/txid"
	"github.com/xacache/xacache/xa"
)

// Resource is an xa.Resource with what it can do beyond that.
type Resource struct {
	XA       xa.Resource
	Name     string
	Volatile bool
	Local    *participant.Local   // set for a local resource
	Database participant.Database // set for a database
	Ledger   *Ledger              // set with Database, by Node.Load
}

// Describe checks r and finds its abilities.
func Describe(r xa.Resource) (*Resource, error) {
	value := reflect.ValueOf(r)
	switch {
	case r == nil, value.Kind() == reflect.Pointer && value.IsNil():
		return nil, errors.New("a resource is nil")
	case !value.Comparable():
		return nil, fmt.Errorf("a resource of type %T cannot be compared; pass a pointer to it", r)
	}
	described := &Resource{XA: r, Name: r.Name()}
	described.Local, described.Database = participant.Of(r)
	if volatile, ok := r.(xa.Volatile); ok {
		described.Volatile = volatile.Volatile()
	}
	return described, txid.CheckName(described.Name)
}

// Safely runs a call to a resource. A panic becomes an error, because a protocol that stopped halfway
// would leave other resources' locks held.
func Safely(call func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("the resource panicked: %v", value)
		}
	}()
	return call()
}

// Together calls work for every item at once, the first on this goroutine, and waits for all.
func Together[T any](items []T, work func(T)) {
	switch len(items) {
	case 0:
		return
	case 1:
		work(items[0])
		return
	}
	var others sync.WaitGroup
	for _, item := range items[1:] {
		others.Go(func() { work(item) })
	}
	work(items[0])
	others.Wait()
}
