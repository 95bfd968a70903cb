package pgserver

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os/exec"
)

// passwordForInitdb returns the password hashed, unless initdb is older than 14: that cuts it off at 99 bytes.
func (s *Server) passwordForInitdb(ctx context.Context) string {
	banner, _ := exec.CommandContext(ctx, s.program("initdb"), "--version").Output() // the real run reports a failure
	var major int
	if _, err := fmt.Sscanf(string(banner), "initdb (PostgreSQL) %d", &major); err != nil || major < 14 {
		return s.password
	}
	return scramSecret(s.password)
}

// scramSecret returns a password in the form that pg_authid keeps (RFC 5803), hashed once. The usual 4,096
// rounds protect a password that can be guessed. Ours is random, and under the race detector they would be
// most of the cost of a connection.
func scramSecret(password string) string {
	salt := rand.Text()
	salted := sign([]byte(password), salt+"\x00\x00\x00\x01") // the first round of PBKDF2
	stored := sha256.Sum256(sign(salted, "Client Key"))
	text := base64.StdEncoding.EncodeToString
	return fmt.Sprintf("SCRAM-SHA-256$1:%s$%s:%s", text([]byte(salt)), text(stored[:]), text(sign(salted, "Server Key")))
}

func sign(key []byte, message string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(message))
	return mac.Sum(nil)
}
