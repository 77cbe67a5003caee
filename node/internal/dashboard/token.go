package dashboard

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"fmt"
	"sync"
)

// token is the dashboard's secret. Until one is issued, nothing matches it.
type token struct {
	save func(secret string) error

	mu     sync.Mutex
	secret string
}

func (t *token) issue(reset bool) (string, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.secret == "" || reset {
		secret := rand.Text()
		if err := t.save(secret); err != nil {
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
