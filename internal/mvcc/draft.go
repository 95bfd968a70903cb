package mvcc

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/xacache/xacache/internal/change"
	"github.com/xacache/xacache/internal/codec"
	"github.com/xacache/xacache/internal/eviction"
)

// Options has the fields of cache.EntryOptions, where they are described.
type Options struct {
	ExpireAfterWrite  time.Duration
	ExpireAfterAccess time.Duration
	Tags              []string
	Priority          int
	MemoryOnly        bool
	Sharing           change.Sharing
}

// draft is a value that is ready to be published. All of the application's code has run by then.
type draft[V any] struct {
	version *version[V] // nil for a removal
	encoded []byte      // nil unless the value goes to disk
}

func (d draft[V]) tags() []string { return d.version.tagsOrNil() }

// Change is a put or a removal.
type Change[K comparable, V any] struct {
	Key    K
	Value  V // the caller's
	Remove bool
	draft  draft[V]
}

// NewPut returns the change that stores a value.
func (t *Table[K, V]) NewPut(key K, value V, options *Options) (Change[K, V], error) {
	d, err := t.newDraft(key, value, options, false)
	return Change[K, V]{Key: key, Value: value, draft: d}, err
}

// newDraft takes nil for the default options.
func (t *Table[K, V]) newDraft(key K, value V, options *Options, loaded bool) (d draft[V], err error) {
	if t.Accept != nil {
		if value, err = t.Accept(value); err != nil {
			return d, t.fail(err)
		}
	}
	if options == nil && t.isSimple() {
		d.version = &version[V]{value: value, traits: writtenTraits}
		if loaded {
			d.version.traits = loadedTraits
		}
		return d, nil
	}
	if options == nil {
		options = new(Options)
	}
	if options.ExpireAfterWrite < 0 || options.ExpireAfterAccess < 0 {
		return d, nil
	}
	traits, err := t.newTraits(key, value, options)
	if err != nil {
		return d, t.fail(err)
	}
	traits.loaded, traits.weight = loaded, t.weigh(key, value, traits.tags)
	if d.encoded, err = t.encode(value, traits); err != nil {
		return d, t.fail(err)
	}
	d.version = &version[V]{value: value, traits: traits}
	return d, nil
}

// encode returns what the disk is to have of a value. It confines one that would not come back whole to this
// process's memory. Like any such entry, that one still displaces its key's stored and shared values.
func (t *Table[K, V]) encode(value V, traits *traits) (encoded []byte, err error) {
	if traits.memoryOnly && (!traits.sharing.Shares() || !t.engine.Replicated()) {
		return nil, nil
	}
	encoded, err = t.Wire.EncodeValue(value)
	switch {
	case errors.Is(err, codec.ErrLossy):
		traits.memoryOnly, traits.sharing = true, change.Unset
		if t.warnedOfLoss.CompareAndSwap(false, true) {
			t.Events.Logger.Warn("a value is kept in memory only, and neither stored nor shared; this is logged once", "cause", err)
		}
		return nil, nil
	case traits.memoryOnly:
		return nil, nil // any other failure is met again when the value is shared
	}
	return encoded, err
}

// The estimated bytes of what a table keeps beside keys and values.
const (
	// TagOverhead is a tag's place in an entry and in the index, if no other entry has that tag.
	TagOverhead = 320
	// notFoundBytes is a remembered absence, with its timer and a short key.
	notFoundBytes = 256
)

func (t *Table[K, V]) weigh(key K, value V, tags []string) uint32 {
	if t.Weigh == nil {
		return 0
	}
	weight := int64(t.Weigh(key, value))
	if t.WeighsBytes {
		for _, tag := range tags {
			weight += TagOverhead + int64(len(tag))
		}
	}
	return uint32(min(weight, math.MaxUint32))
}

// isSimple reports whether a value with the default options can share its traits.
func (t *Table[K, V]) isSimple() bool {
	return t.ExpireAfterWrite|t.ExpireAfterAccess|t.RefreshAfterWrite == 0 &&
		t.Weigh == nil && t.Tags == nil && t.Codec == nil && !t.rules.ReadsUncommitted && !t.Sharing.Shares()
}

func (t *Table[K, V]) newTraits(key K, value V, options *Options) (*traits, error) {
	traits := &traits{
		memoryOnly:  t.Codec == nil || options.MemoryOnly,
		priority:    uint8(min(max(options.Priority, 0), eviction.MaxPriority)),
		afterWrite:  int64(cmp.Or(options.ExpireAfterWrite, t.ExpireAfterWrite)),
		afterAccess: int64(cmp.Or(options.ExpireAfterAccess, t.ExpireAfterAccess)),
		tags:        slices.Clone(options.Tags),
	}
	if !options.MemoryOnly {
		traits.sharing = cmp.Or(options.Sharing, t.Sharing)
	}
	if traits.sharing > change.PushPull || traits.sharing.Shares() && t.Wire.EncodeValue == nil {
		return nil, errors.New("the entry cannot be shared; use a constant for its Sharing, and set Config.Codec if its type needs one")
	}
	traits.plain = traits.afterWrite|traits.afterAccess|int64(t.RefreshAfterWrite) == 0
	if !traits.plain && !t.engine.usesExpiry.Load() {
		t.engine.usesExpiry.Store(true)
	}
	if t.Tags != nil {
		traits.tags = append(traits.tags, t.Tags(key, value)...)
	}
	if len(traits.tags) == 0 {
		return traits, nil
	}
	slices.Sort(traits.tags)
	traits.tags = slices.Compact(traits.tags)
	if len(traits.tags) > MaxTags {
		return nil, fmt.Errorf("%w: an entry has %d tags; use at most %d", ErrLimit, len(traits.tags), MaxTags)
	}
	if !t.tagged.Load() {
		t.tagged.Store(true)
	}
	return traits, checkTags(traits.tags)
}

// notFoundDraft returns the loader's answer that there is no value.
func (t *Table[K, V]) notFoundDraft() draft[V] {
	if t.ExpireNotFound == 0 {
		return draft[V]{}
	}
	t.engine.usesExpiry.Store(true)
	absence := &traits{kind: notFound, loaded: true, memoryOnly: true, afterWrite: int64(t.ExpireNotFound)}
	if t.WeighsBytes {
		absence.weight = notFoundBytes
	}
	return draft[V]{version: &version[V]{traits: absence}}
}

func (t *Table[K, V]) startClocks(v *version[V]) {
	if !v.plain {
		v.startClocks(t.engine.now(), int64(t.RefreshAfterWrite))
	}
}
