package mvcc

import (
	"maps"

	"github.com/xacache/xacache/internal/change"
)

// veil is what a replica must not serve. It never changes, and nil hides nothing.
type veil struct {
	pending change.Set // changed by another replica, and not yet removed
	held    change.Set // changed by a transaction that some database has yet to commit
	hasTags bool
}

// opaque hides everything from a replica that has lost contact.
var opaque = new(veil)

// drawVeilLocked brings the veil up to date with the backlog and the held changes.
func (r *Replica) drawVeilLocked() {
	if len(r.backlog)+len(r.held) == 0 {
		r.veil.Store(nil)
		r.servesUntil.Store(r.freshUntil.Load())
		return
	}
	v := &veil{pending: make(change.Set, len(r.backlog)), held: change.Set{}}
	for _, items := range r.held {
		maps.Copy(v.held, items)
	}
	for item := range v.held {
		v.hasTags = v.hasTags || item.Kind == change.Tag
	}
	for item := range r.backlog {
		v.pending[item], v.hasTags = struct{}{}, v.hasTags || item.Kind == change.Tag
	}
	r.servesUntil.Store(0)
	r.veil.Store(v)
}

// holdsAny reports whether one of the keys is held.
func (v *veil) holdsAny(keys change.Set) bool {
	if v == nil {
		return false
	}
	for key := range keys {
		if v.held.Covers(key.Cache, key.Name, nil) {
			return true
		}
	}
	return false
}

// readVeil returns the veil for a read that starts now.
//
// It reads the clock. A timer would be cheaper, but after the process has been paused a read could run before it.
func (e *Engine) readVeil() *veil {
	switch r := e.replica.Load(); {
	case r == nil:
		return nil
	case r.freshUntil.Load() <= e.now():
		return opaque
	default:
		return r.veil.Load()
	}
}

// mayHit reports whether nothing stands between a reader and the table's entries.
func (t *Table[K, V]) mayHit() bool {
	r := t.engine.replica.Load()
	return r == nil || !t.Strict && r.time.Before(r.servesUntil.Load(), t.engine.now)
}

// wireKey returns a key as the replicas name it. Only a key that no table accepts does not encode.
func (t *Table[K, V]) wireKey(key K) string {
	encoded, _ := t.Wire.EncodeKey(nil, key)
	return string(encoded)
}

// veiled reports whether v hides a key whose value has those tags.
func (t *Table[K, V]) veiled(v *veil, key K, tags []string) bool {
	if v == nil || v == opaque {
		return v == opaque
	}
	encoded := t.wireKey(key)
	return v.pending.Covers(t.name, encoded, tags) || v.held.Covers(t.name, encoded, tags)
}

// changedRemotely reports whether another replica's change to a key, or to one of the tags, has yet to finish here.
func (t *Table[K, V]) changedRemotely(key K, tags []string) bool {
	r := t.engine.replica.Load()
	return r != nil && t.veiled(r.veil.Load(), key, tags)
}

// judgeRemotely holds a locked claim against the other replicas' changes. Its put is overtaken if the
// value may be older than one of those.
func (p *part[K, V]) judgeRemotely(r *Replica, c *claim[K, V]) (overtaken bool, err error) {
	t, v := p.table, r.veil.Load()
	if c.since != 0 && t.veiled(v, c.key, c.old.tagsOrNil()) {
		return false, errChanged
	}
	if c.next.version == nil {
		return false, nil
	}
	key, tags := t.wireKey(c.key), c.next.tags()
	if v != nil && v.held.Covers(t.name, key, tags) {
		return true, nil
	}
	if !t.Loads && (c.since != 0 || t.ordersPuts()) {
		return false, nil // the database's lock has put it after them, and nothing could load it again
	}
	return r.recent.Load().mayCover(t.name, key, tags, p.branch.began), nil
}
