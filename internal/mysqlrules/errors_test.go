package mysqlrules

import (
	"errors"
	"fmt"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/xacache/xacache/xa"
)

func TestErrorNumber(t *testing.T) {
	assert.Equal(t, deadlock, errorNumber(fmt.Errorf("wrapped: %w", &mysql.MySQLError{Number: deadlock})))
	assert.Equal(t, duplicateKey, errorNumber(&mysql.MySQLError{Number: duplicateKey, Message: "Duplicate entry 'Error 1213'"}))
	assert.Zero(t, errorNumber(errors.New("cannot convert 'Error 1213'")))
	assert.Zero(t, errorNumber(nil))
}

// MariaDB asks for no privilege here, so it never gives these errors.
func TestRecoverNamesItsPrivilege(t *testing.T) {
	assert.ErrorContains(t, explainRecover(&mysql.MySQLError{Number: xaResourceError}), "XA_RECOVER_ADMIN")
	assert.NotContains(t, explainRecover(mysql.ErrInvalidConn).Error(), "XA_RECOVER_ADMIN")
}

// MariaDB gives a lock wait timeout for NOWAIT.
func TestMySQLsNowaitIsAConflict(t *testing.T) {
	assert.Equal(t, xa.RolledBackTransient, new(Resource).RollbackCode(&mysql.MySQLError{Number: 3572}))
}

func TestKeepsPrepared(t *testing.T) {
	for s, want := range map[server]bool{
		{version: "10.4.34-MariaDB", compound: true}: false,
		{version: "10.5.2-MariaDB", compound: true}:  true,
		{version: "11.0.1-MariaDB", compound: true}:  true,
		{version: "5.6.51-log"}:                      false,
		{version: "8.4.3"}:                           true,
		{version: "unknown"}:                         false,
	} {
		assert.Equal(t, want, s.keepsPrepared(), s.version)
	}
}

func TestLosesXA(t *testing.T) {
	for s, want := range map[server]bool{
		{version: "5.7.44-log", binaryLog: true}:                     true,
		{version: "8.0.29", binaryLog: true}:                         true,
		{version: "8.0.29"}:                                          false,
		{version: "8.0.30", binaryLog: true}:                         false,
		{version: "8.4.0", binaryLog: true}:                          false,
		{version: "5.5.68-MariaDB", binaryLog: true, compound: true}: false,
	} {
		assert.Equal(t, want, s.losesXA(), "%+v", s)
	}
}

func FuzzParseXid(f *testing.F) {
	f.Add("7", "2", "abc")
	f.Add("7", "4", "abc")
	f.Add("-1", "-1", "")
	f.Fuzz(func(t *testing.T, format, globalLength, ids string) {
		if xid, err := parseXid([]string{format, globalLength, "", ids}); err == nil {
			require.Equal(t, ids, xid.GlobalID()+xid.BranchQualifier())
			require.Regexp(t, fmt.Sprintf("^0*%d$", len(xid.GlobalID())), globalLength)
		}
	})
}
