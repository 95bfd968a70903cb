package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/mvcc"
	"github.com/xacache/xacache/isolation"
)

// Config configures a cache. The zero value works: an unbounded cache in memory, at ReadCommitted, that
// stores by value and must be used inside transactions.
type Config[K comparable, V any] struct {
	// Isolation is what a transaction sees of others, and when it conflicts with them.
	Isolation isolation.Level
	// AutoCommit makes a call outside a transaction its own transaction. Otherwise it is xa.ErrNoTransaction.
	AutoCommit bool
	// Local keeps the cache out of global transactions: it takes part in local ones only, and its loader and
	// writer never see a global one. Any other cache joins a local transaction if there is no global one.
	Local bool

	// MaxEntries and MaxWeight bound what is kept in memory. Zero means no limit.
	MaxEntries int
	MaxWeight  int64
	// Weigher gives an entry's share of MaxWeight, at least 1. The default estimates the bytes of its key,
	// value and tags.
	Weigher func(K, V) int

	// Durable keeps the entries on disk, where they outlast eviction and restarts. It needs ManagerConfig.Log.
	Durable bool
	// Overflow keeps them there to outlast eviction only, and so never syncs. It too needs the log.
	Overflow bool
	// MaxDiskBytes bounds the encoded entries on disk. The excess is evicted in the background. Zero means
	// no limit.
	MaxDiskBytes int64
	// SchemaVersion drops the stored entries when it changes. So does a change to the fields of K or V.
	SchemaVersion int

	// ExpireAfterWrite and ExpireAfterAccess end an entry's life at whichever comes first. Zero means never.
	ExpireAfterWrite  time.Duration
	ExpireAfterAccess time.Duration
	// RefreshAfterWrite makes a Get of an older entry reload it in the background, and return the old value.
	RefreshAfterWrite time.Duration

	// Loader is asked on a miss, and returns [ErrNotFound] for a key with no value. Inside a transaction it
	// gets the caller's context, and its answer is private until commit. Outside one, concurrent misses
	// share a call. It may read the cache; the key that it is loading is a miss.
	Loader func(ctx context.Context, key K) (V, error)
	// BulkLoader loads several keys in one call, and leaves out those with no value. Either loader alone
	// serves both purposes.
	BulkLoader func(ctx context.Context, keys []K) (map[K]V, error)
	// NoReadThrough leaves the loaders to Load and LoadAll, so that a read does not ask them on a miss.
	NoReadThrough bool
	// ExpireNotFound is how long a loader's "not found" is remembered. Zero means not at all.
	ExpireNotFound time.Duration

	// Writer passes changes on to where the values really live.
	Writer Writer[K, V]
	// Tags gives the tags by which [Manager.Invalidate] finds an entry.
	Tags func(K, V) []string

	// ByReference stores and returns the caller's own value, which nobody may then change. Otherwise values
	// are copied on the way in and out, and Create refuses a type that a copy would not do justice to.
	ByReference bool
	// Codec stores and shares values, and admits a type that the default refuses. The default stores CBOR, field by
	// field. See [JSONCodec] and [BinaryCodec].
	Codec Codec[V]
	// MaxKeyBytes and MaxValueBytes refuse larger ones with [ErrLimit]. The defaults are 64 KiB and 16 MiB.
	// A value that is kept by reference and not encoded is not measured.
	MaxKeyBytes   int
	MaxValueBytes int

	// Sharing says whether the replicas of a cluster get each other's values. The default is NotShared.
	Sharing Sharing
	// Strict makes each read in a cluster first catch up with the other replicas, so that it is never stale.
	// That costs a round trip to the database, which concurrent reads share.
	Strict bool

	// IgnoreDefaults leaves zero fields at zero, whatever ManagerConfig.Defaults has.
	IgnoreDefaults bool
}

// Defaults fill the fields of the same names in each [Config] that leaves them zero.
type Defaults struct {
	Isolation         isolation.Level
	AutoCommit        bool
	Local             bool
	MaxEntries        int
	MaxWeight         int64
	Durable           bool
	MaxDiskBytes      int64
	ExpireAfterWrite  time.Duration
	ExpireAfterAccess time.Duration
	MaxKeyBytes       int
	MaxValueBytes     int
}

// Codec turns values into bytes and back, without loss. Its results must share no memory with its
// arguments, and equal values must have equal encodings.
//
// A cache decodes each value that it has encoded, and keeps one that does not come back whole in memory only.
// It compares the two field by field, unless the codec has a method Equal(a, b V) bool.
type Codec[V any] interface {
	Encode(value V) ([]byte, error)
	Decode(data []byte) (V, error)
}

// Forever exempts an entry from its cache's expiry, when it is given in [EntryOptions].
const Forever time.Duration = math.MaxInt64

// EntryOptions set one entry apart from the rest of its cache.
type EntryOptions struct {
	// ExpireAfterWrite and ExpireAfterAccess replace the cache's, unless zero. If either is negative the entry
	// has expired already, and the put only removes what was there.
	ExpireAfterWrite  time.Duration
	ExpireAfterAccess time.Duration
	// Tags are added to those from Config.Tags.
	Tags []string
	// Priority, from 0 to 15, is how many more turns than others the entry survives in memory unread.
	Priority int
	// MemoryOnly keeps the entry off the disk and from other replicas, so that eviction or a restart loses it.
	MemoryOnly bool
	// Sharing replaces the cache's, unless zero.
	Sharing Sharing
}

func (o *EntryOptions) internal() *mvcc.Options {
	return &mvcc.Options{
		ExpireAfterWrite: o.ExpireAfterWrite, ExpireAfterAccess: o.ExpireAfterAccess, Tags: o.Tags,
		Priority: o.Priority, MemoryOnly: o.MemoryOnly, Sharing: change.Sharing(o.Sharing),
	}
}

func (c *Config[K, V]) applyDefaults(d Defaults) {
	if c.IgnoreDefaults {
		d = Defaults{}
	}
	c.Isolation = cmp.Or(c.Isolation, d.Isolation)
	c.AutoCommit = c.AutoCommit || d.AutoCommit
	c.Local = c.Local || d.Local
	c.MaxEntries = cmp.Or(c.MaxEntries, d.MaxEntries)
	c.MaxWeight = cmp.Or(c.MaxWeight, d.MaxWeight)
	c.Durable = c.Durable || d.Durable && !c.Overflow
	if c.usesDisk() {
		c.MaxDiskBytes = cmp.Or(c.MaxDiskBytes, d.MaxDiskBytes)
	}
	c.ExpireAfterWrite = cmp.Or(c.ExpireAfterWrite, d.ExpireAfterWrite)
	c.ExpireAfterAccess = cmp.Or(c.ExpireAfterAccess, d.ExpireAfterAccess)
	c.MaxKeyBytes = cmp.Or(c.MaxKeyBytes, d.MaxKeyBytes, 64<<10)
	c.MaxValueBytes = cmp.Or(c.MaxValueBytes, d.MaxValueBytes, 16<<20)
}

func (c *Config[K, V]) usesDisk() bool  { return c.Durable || c.Overflow }
func (c *Config[K, V]) encodes() bool   { return c.usesDisk() || c.Sharing.shares() }
func (c *Config[K, V]) hasLoader() bool { return c.Loader != nil || c.BulkLoader != nil }

func (c *Config[K, V]) validate(hasLog bool) error {
	switch {
	case !c.Isolation.Valid():
		return fmt.Errorf("%v is not an isolation level; use a constant of package isolation", c.Isolation)
	case c.MaxEntries < 0 || c.MaxWeight < 0 || c.MaxDiskBytes < 0 || c.MaxKeyBytes < 0 || c.MaxValueBytes < 0:
		return errors.New("a limit is negative; use zero for the default")
	case c.ExpireAfterWrite < 0 || c.ExpireAfterAccess < 0 || c.RefreshAfterWrite < 0 || c.ExpireNotFound < 0:
		return errors.New("a duration is negative; use zero to turn it off")
	case c.Sharing > PushPull:
		return fmt.Errorf("%d is not a Sharing; use one of the constants", c.Sharing)
	case c.Durable && c.Overflow:
		return errors.New("both Durable and Overflow are set; a durable cache overflows by itself")
	case c.usesDisk() && !hasLog:
		return errors.New("it uses the disk, and its manager has no log; set ManagerConfig.Log")
	case c.MaxDiskBytes > 0 && !c.usesDisk():
		return errors.New("it has MaxDiskBytes and does not use the disk; set Durable or Overflow")
	case c.RefreshAfterWrite > 0 && (!c.hasLoader() || c.NoReadThrough):
		return errors.New("it has RefreshAfterWrite and does not read through; set Loader")
	case c.Writer.writes() != c.Writer.deletes():
		return errors.New("its Writer is incomplete; set Write or WriteAll, and Delete or DeleteAll")
	}
	return nil
}
