package cache

import (
	"fmt"
	"math"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/codec"
	"github.com/xacache/xacache/internal/eviction"
	"github.com/xacache/xacache/internal/mvcc"
)

const maxNameBytes = 1 << 10

// Create adds a cache to the manager. A durable one finds the entries that it had under that name before,
// and reads each when it is first asked for.
func Create[K comparable, V any](m *Manager, name string, config Config[K, V]) (*Cache[K, V], error) {
	if name == "" || len(name) > maxNameBytes {
		return nil, fmt.Errorf("cache: a name has %d bytes; use 1 to %d", len(name), maxNameBytes)
	}
	config.applyDefaults(m.defaults)
	if err := config.validate(!m.Volatile()); err != nil {
		return nil, fmt.Errorf("cache %q: %w", name, err)
	}
	c := &Cache[K, V]{manager: m, name: name, config: config, checkKey: codec.KeyCheck[K](), keyBytes: codec.Sizer[K]()}
	tableConfig, err := c.configure()
	if err != nil {
		return nil, fmt.Errorf("cache %q: %w", name, err)
	}

	if err := m.Err(); err != nil {
		return nil, err
	}
	m.changing.Lock()
	defer m.changing.Unlock()
	if m.find(name) != nil {
		return nil, fmt.Errorf("cache %q %w; use Lookup, or choose another name", name, ErrExists)
	}
	if c.table, err = mvcc.Create(m.engine, tableConfig); err != nil {
		return nil, fmt.Errorf("cache %q: %w", name, err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.caches[name] = c
	return c, nil
}

// configure derives the rest of c from its config, and returns that of its table.
func (c *Cache[K, V]) configure() (table mvcc.Config[K, V], err error) {
	config := &c.config
	if c.values, err = newValues(config); err != nil {
		return table, err
	}
	if config.hasLoader() {
		c.loader = c.newLoader(config.Loader, config.BulkLoader)
	}
	if !config.NoReadThrough {
		c.readThrough = c.loader
	}
	table = mvcc.Config[K, V]{
		Name: c.name, Level: config.Isolation, LocalOnly: config.Local, Loads: config.hasLoader(),
		Limits:           eviction.Limits{Entries: config.MaxEntries, Weight: config.MaxWeight},
		ExpireAfterWrite: config.ExpireAfterWrite, ExpireAfterAccess: config.ExpireAfterAccess,
		RefreshAfterWrite: config.RefreshAfterWrite, ExpireNotFound: config.ExpireNotFound,
		Accept: c.values.accept, Weigh: c.weigher(), WeighsBytes: config.MaxWeight > 0 && config.Weigher == nil, Tags: config.Tags,
		Durable: config.Durable, MaxDiskBytes: config.MaxDiskBytes,
	}
	if config.Writer.writes() {
		table.Write, table.WriteIsTransactional = config.Writer.apply, config.Writer.Transactional
	}
	keys, keysErr := codec.ForKey[K]()
	table.Sharing, table.Strict, table.Unfit = change.Sharing(config.Sharing), config.Strict, config.unfitForCluster(keysErr)
	if keysErr != nil {
		if config.encodes() {
			return table, keysErr
		}
		return table, nil
	}
	table.Schema = fmt.Sprintf("version %d, keys %x, values %s", config.SchemaVersion, keys.Fingerprint(), c.values.schema)
	table.Layout = c.values.layout
	table.Wire = mvcc.Codec[K, V]{EncodeKey: keys.Append, DecodeKey: keys.Decode}
	if c.values.encodeValue != nil {
		table.Wire.EncodeValue, table.Wire.DecodeValue, table.Wire.DecodeUnverified = c.values.encode, c.values.decode, c.values.decodeUnverified
	}
	if config.usesDisk() {
		table.Codec = new(table.Wire)
	}
	return table, nil
}

func (c *Cache[K, V]) weigher() func(K, V) uint32 {
	weigh := c.config.Weigher
	switch {
	case weigh != nil:
	case c.config.MaxWeight == 0:
		return nil
	default:
		weigh = func(key K, value V) int { return c.keyBytes(key) + c.values.bytes(value) }
	}
	return func(key K, value V) uint32 { return uint32(min(int64(max(weigh(key, value), 1)), math.MaxUint32)) }
}
