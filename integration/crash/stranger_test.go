//go:build unix

package crash

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/internal/step"
	"github.com/xacache/xacache/xa"
)

func TestOtherPeoplesBranchesSurviveRecovery(t *testing.T) {
	forEach(t, []topology{autoDurable, autoNoLog, twoPhaseDurable}, func(t *testing.T, top topology) {
		b := newBank(t, top)
		db := b.postgres()
		ours := b.deployment

		// Another node has the same resource names, and a log of its own.
		theirs := deployment{Databases: []databaseConfig{b.Databases[0]}, LogDir: t.TempDir(), CompletionTimeout: patience}
		theirs.Databases[0].TwoPhase = true
		b.deployment = theirs
		theirTransfer := b.between(2, 3)
		b.start(t).killAt(t, first(step.Decided), order{Transfer: &theirTransfer})
		require.Len(t, b.prepared(t), 1)
		otherNode := b.prepared(t)[0]

		// Identifiers span the server.
		otherManager, err := xa.NewXid(1, "theirs-"+top.name, "db0")
		require.NoError(t, err)
		byHand := "by hand " + top.name
		db.exec(t, `begin; prepare transaction '`+otherManager.String()+`'`)
		db.exec(t, `begin; prepare transaction '`+byHand+`'`)

		b.deployment = ours
		b.start(t).crashAt(t, top, first(step.Prepared), b.next())
		l := b.open(t)
		l.awaitRecovery(t)
		require.ElementsMatch(t, []string{otherNode, otherManager.String(), byHand}, b.prepared(t))
		var reported []string
		for _, stranger := range l.tm.Recovery().Report().Strangers {
			require.Equal(t, "db0", stranger.Resource)
			reported = append(reported, stranger.Xid.String())
		}
		require.ElementsMatch(t, []string{otherNode, otherManager.String()}, reported)
		l.commit(t, b.next())
		l.stop(t)

		// Their owners can still finish them.
		db.exec(t, `commit prepared '`+otherManager.String()+`'`)
		db.exec(t, `commit prepared '`+byHand+`'`)
		b.deployment = theirs
		b.expect(theirTransfer, committed)
		b.restart(t)
	})
}
