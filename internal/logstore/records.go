package logstore

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/xacache/xacache/internal/disk"
	"github.com/xacache/xacache/xa"
)

// Decision says that a transaction commits. It is kept in the log, or as a database's commit record.
type Decision struct {
	ID       string `cbor:"1,keyasint"`
	UnixNano int64  `cbor:"2,keyasint"`
	// Seq was taken while the transaction guarded its keys, so it orders the redo.
	Seq uint64 `cbor:"3,keyasint"`
	// Branches are those prepared anywhere but in the manager's own log.
	Branches []PreparedBranch `cbor:"4,keyasint,omitempty"`
	// Sets are the changes to the areas of the manager's own log.
	Sets []AreaSet `cbor:"5,keyasint,omitempty"`
	// Local says that some local resource changed, be it only in memory.
	Local bool `cbor:"6,keyasint,omitempty"`
	// Origin is the transaction's span, for recovery's to link to.
	Origin []byte `cbor:"7,keyasint,omitempty"`
	// Holder is the database whose replicas must hear when all the branches have committed.
	Holder string `cbor:"8,keyasint,omitempty"`
}

// PreparedBranch is a branch that a decision waits for.
type PreparedBranch struct {
	Resource string `cbor:"1,keyasint"`
	Receipt  string `cbor:"2,keyasint,omitempty"`
}

// AreaSet is a transaction's changes to one area. If Set is empty they are in a prepare record.
type AreaSet struct {
	Area string   `cbor:"1,keyasint"`
	Set  WriteSet `cbor:"2,keyasint,omitempty"`
}

// MaxTransactionBytes limits a transaction's durable changes, so that they always fit one batch. A
// transaction that was decided and then could not be applied would have no way out.
const MaxTransactionBytes = disk.MaxBatchBytes / 2

// CheckSize refuses write sets that exceed MaxTransactionBytes once applied.
func CheckSize(sets ...AreaSet) error {
	const framing = 16
	size := 0
	for _, s := range sets {
		for c := range s.Set.changes() {
			size += len(c.first) + len(c.second) + 2*len(s.Area) + framing
		}
	}
	if size > MaxTransactionBytes {
		return fmt.Errorf("the transaction has %d MiB of durable changes, and the limit is %d MiB; split it",
			size>>20, MaxTransactionBytes>>20)
	}
	return nil
}

// Encode returns the decision's stored form.
func (d Decision) Encode() []byte { return encode(d) }

// DecodeDecision is the inverse of Encode.
func DecodeDecision(data []byte) (Decision, error) {
	d, err := decode[Decision](data)
	for i := 0; err == nil && i < len(d.Sets); i++ {
		err = d.Sets[i].Set.validate()
	}
	return d, err
}

// Heuristic is a transaction whose branches did not all follow the decision, or may not have.
type Heuristic struct {
	UnixNano  int64             `cbor:"1,keyasint"`
	Committed bool              `cbor:"2,keyasint"` // the decision
	Branches  []HeuristicBranch `cbor:"3,keyasint"`
}

// HeuristicBranch is how one branch of such a transaction ended.
type HeuristicBranch struct {
	Resource string  `cbor:"1,keyasint"`
	Code     xa.Code `cbor:"2,keyasint"` // zero if it followed the decision
}

// DatabaseState is what the log knows of the commit records in one database.
type DatabaseState struct {
	// Active is set before the database first decides in a run, and stays until a clean close.
	Active bool `cbor:"1,keyasint"`
	// Watermark is the highest that the database has confirmed. Of the records up to it, only those in
	// Kept are left.
	Watermark uint64   `cbor:"2,keyasint"`
	Kept      []uint64 `cbor:"3,keyasint"`
	// Requested is the highest watermark that the database may have been sent.
	Requested uint64 `cbor:"4,keyasint"`
}

// Receipt is the proof that a database committed a prepared branch.
type Receipt struct {
	ID   string `cbor:"1,keyasint"` // of the transaction
	Text string `cbor:"2,keyasint"` // as the database gave it
}

// Prepared is a prepare record.
type Prepared struct {
	Area string
	Xid  xa.Xid
	Set  WriteSet
}

// Decisions returns the decisions in the log.
func (s *Store) Decisions() (decisions []Decision, err error) {
	err = s.scan([]byte{kindDecision}, func(id, data []byte) error {
		d, err := DecodeDecision(data)
		if err != nil {
			return fmt.Errorf("decision %q: %w", id, err)
		}
		decisions = append(decisions, d)
		return nil
	})
	return decisions, err
}

// Heuristics returns the heuristic outcomes, by transaction id.
func (s *Store) Heuristics() (map[string]Heuristic, error) { return all[Heuristic](s, kindHeuristic) }

// Databases returns the state of each database that has ever been enrolled, by name.
func (s *Store) Databases() (map[string]DatabaseState, error) {
	return all[DatabaseState](s, kindDatabase)
}

// Marks returns, in order, the numbers of a database's commit records that are finished but not trimmed.
func (s *Store) Marks(database string) (seqs []uint64, err error) {
	err = s.scan(namedPrefix(kindMark, database), func(seq, _ []byte) error {
		if len(seq) != 8 {
			return fmt.Errorf("%w: a mark has %d bytes", ErrDamaged, len(seq))
		}
		seqs = append(seqs, binary.BigEndian.Uint64(seq))
		return nil
	})
	return seqs, err
}

// Receipt returns the receipt of the prepared branch that a database last committed.
func (s *Store) Receipt(database string) (receipt Receipt, found bool, err error) {
	return get[Receipt](s, plainKey(kindReceipt, database))
}

// AllPrepared returns the prepare records of all areas.
func (s *Store) AllPrepared() ([]Prepared, error) { return s.prepared([]byte{kindPrepared}) }

func (s *Store) prepared(prefix []byte) (records []Prepared, err error) {
	err = s.scan(prefix, func(rest, set []byte) error {
		key := string(prefix[1:]) + string(rest)
		if key == "" || len(key) <= int(key[0]) {
			return fmt.Errorf("%w: prepare record %q", ErrDamaged, key)
		}
		area, text := key[1:][:key[0]], key[1:][key[0]:]
		xid, err := xa.ParseXid(text)
		if err != nil {
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		records = append(records, Prepared{area, xid, bytes.Clone(set)})
		return WriteSet(set).validate()
	})
	return records, err
}

// Batch collects changes that are written atomically.
type Batch struct {
	batch    disk.Batch
	store    *Store
	finished []Prepared // whose keys are to be let go
}

// Write writes what fill adds to a batch. With sync, it and all earlier writes are durable on return.
// An error is an unknown outcome unless disk.NotWritten says otherwise.
func (s *Store) Write(sync bool, fill func(*Batch)) error {
	b := Batch{store: s}
	err := s.db.Write(sync, func(batch disk.Batch) {
		b.batch = batch
		fill(&b)
	})
	if err == nil {
		for _, p := range b.finished {
			s.unguard(p.Area, p.Xid)
		}
	}
	return err
}

// Apply changes an area. With doubtful, cached values are deleted rather than stored.
func (b *Batch) Apply(area string, set WriteSet, doubtful bool) { set.apply(b.batch, area, doubtful) }

// PutPrepared writes a prepare record.
func (b *Batch) PutPrepared(p Prepared) { b.batch.Set(preparedKey(p.Area, p.Xid), p.Set) }

// DropPrepared deletes a prepare record. Beside an Apply, that is the mark that it was applied.
func (b *Batch) DropPrepared(area string, xid xa.Xid) {
	b.batch.Delete(preparedKey(area, xid))
	if b.store.restored.Load() > 0 {
		b.finished = append(b.finished, Prepared{Area: area, Xid: xid})
	}
}

// PutDecision writes a decision.
func (b *Batch) PutDecision(d Decision) { b.batch.Set(plainKey(kindDecision, d.ID), d.Encode()) }

// DropDecision deletes a decision.
func (b *Batch) DropDecision(id string) { b.batch.Delete(plainKey(kindDecision, id)) }

// PutHeuristic writes a heuristic outcome.
func (b *Batch) PutHeuristic(id string, h Heuristic) {
	b.batch.Set(plainKey(kindHeuristic, id), encode(h))
}

// DropHeuristic deletes a heuristic outcome.
func (b *Batch) DropHeuristic(id string) { b.batch.Delete(plainKey(kindHeuristic, id)) }

// PutDatabase writes a database's state.
func (b *Batch) PutDatabase(name string, state DatabaseState) {
	b.batch.Set(plainKey(kindDatabase, name), encode(state))
}

// PutReceipt notes the prepared branch that a database last committed.
func (b *Batch) PutReceipt(database string, receipt Receipt) {
	b.batch.Set(plainKey(kindReceipt, database), encode(receipt))
}

// DropReceipt deletes a database's receipt.
func (b *Batch) DropReceipt(database string) { b.batch.Delete(plainKey(kindReceipt, database)) }

// Mark notes that all the work of a database's commit record is done.
func (b *Batch) Mark(database string, seq uint64) { b.batch.Set(markKey(database, seq), nil) }

// DropMarks deletes a database's marks up to through, except those in keep, which is in order.
func (b *Batch) DropMarks(database string, through uint64, keep []uint64) {
	var first uint64
	for _, seq := range append(slices.Clip(keep), through+1) {
		if first < seq {
			b.batch.DeleteRange(markKey(database, first), markKey(database, seq))
		}
		first = seq + 1
	}
}

// ReplaceMarks deletes the old marks of a database and writes the current ones.
func (b *Batch) ReplaceMarks(database string, old, current []uint64) {
	for _, seq := range old {
		b.batch.Delete(markKey(database, seq))
	}
	for _, seq := range current {
		b.Mark(database, seq)
	}
}
