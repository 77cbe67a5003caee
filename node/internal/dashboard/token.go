package dashboard

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"fmt"
	"os"
	"strings"
	"sync"

	"peerd/internal/disk"
)

// leastTokenBytes keeps a file that was emptied or cut from being an easy guess.
const leastTokenBytes = 26

// token is the dashboard's secret. Until one is issued, nothing matches it.
type token struct {
	path string

	mu     sync.Mutex
	secret string
}

// load takes a file that is unreadable or damaged for none, since a new token costs only a new link.
func (t *token) load() {
	raw, _ := os.ReadFile(t.path)
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
	if secret := strings.TrimSpace(string(raw)); len(secret) >= leastTokenBytes && strings.Trim(secret, alphabet) == "" {
		t.secret = secret
	}
}

func (t *token) issue(reset bool) (string, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.secret == "" || reset {
		secret := rand.Text()
		if err := disk.WriteFile(t.path, []byte(secret+"\n")); err != nil {
			return "", fmt.Errorf("save the dashboard's token: %w", err)
		}
		t.secret = secret
	}
	return t.secret, nil
}

func (t *token) current() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.secret
}

// pass is what the cookie holds. It opens the page's own files and nothing
// else, since a browser sends a cookie to every port of a host.
func (t *token) pass() string {
	secret := t.current()
	if secret == "" {
		return ""
	}
	sum := sha256.Sum256([]byte("peerd dashboard pass\n" + secret))
	return hex.EncodeToString(sum[:16])
}

func matches(offered, secret string) bool {
	return secret != "" && subtle.ConstantTimeCompare([]byte(offered), []byte(secret)) == 1
}
