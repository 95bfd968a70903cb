package ops

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRedact(t *testing.T) {
	for text, want := range map[string]string{
		"cannot parse postgres://app:s3cret@db/x: no": "cannot parse postgres://app:xxxxx@db/x: no",
		"postgres://app:s3@cr/et@db/x":                "postgres://app:xxxxx@db/x",
		"postgres://db/x?password=s3cret&user=app":    "postgres://db/x?password=xxxxx&user=app",
		`host=db PASSWORD = 's3 \' cret' user=app`:    "host=db PASSWORD = xxxxx user=app",
		`sslpassword=s3\ cret user=app`:               "sslpassword=xxxxx user=app",
		"open app:s3:cret@tcp(db:3306)/x":             "open app:xxxxx@tcp(db:3306)/x",
		"dial tcp 127.0.0.1:5432: refused":            "dial tcp 127.0.0.1:5432: refused",
	} {
		assert.Equal(t, want, Redact(text))
	}
}

func TestAPlanIsCarriedOutOnlyAsAgreed(t *testing.T) {
	acts := 0
	act := func() (string, error) { acts++; return "done", nil }
	plan := Plan{Steps: []string{"commit"}, Objection: "it was to roll back"}
	shown, err := plan.Carry(Request{Preview: true, Force: true}, act)
	require.NoError(t, err)

	_, err = plan.Carry(Request{Confirm: shown.Digest}, act)
	assert.ErrorContains(t, err, "it was to roll back; it takes force")
	_, err = Plan{Steps: []string{"commit more"}}.Carry(Request{Confirm: shown.Digest, Force: true}, act)
	assert.ErrorContains(t, err, "things have changed")
	assert.Zero(t, acts)

	done, err := plan.Carry(Request{Confirm: shown.Digest, Force: true}, act)
	require.NoError(t, err)
	assert.True(t, done.Done)
	assert.Equal(t, 1, acts)
}

func TestALongListIsCutAndStillCounted(t *testing.T) {
	var status Status
	for i := range MaxListed + 5 {
		status.Transactions = append(status.Transactions, Transaction{ID: strconv.Itoa(i), State: InDoubt})
	}
	status.Transactions = append(status.Transactions, Transaction{ID: "urgent", State: Heuristic})
	status.Finish("")
	assert.Len(t, status.Transactions, MaxListed+1)
	assert.Equal(t, "urgent", status.Transactions[0].ID)
	assert.Equal(t, MaxListed+5, status.Counts[InDoubt])
}
