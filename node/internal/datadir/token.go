package datadir

import (
	"bytes"
	"strings"
)

const tokenFile = "dashboard.token"

const (
	// leastTokenBytes keeps a file that was emptied or cut from being an easy guess.
	leastTokenBytes = 26
	tokenAlphabet   = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
)

// Token returns the dashboard's token, or nothing if there is no sound one. It is
// never restored from its spare: removing or emptying the file is a way to lock
// everyone out, and a new token costs only a new link.
func (d *Dir) Token() string {
	raw, err := d.read(tokenFile)
	spare := d.spare(tokenFile)
	token := strings.TrimSpace(string(raw))
	wellFormed := len(token) >= leastTokenBytes && strings.Trim(token, tokenAlphabet) == ""
	neverMade := err == nil && raw == nil && spare == nil
	switch {
	case neverMade: // nobody has asked for a link yet
		return ""
	case !wellFormed || oneBitApart(raw, spare):
		d.warn(tokenFile, "the dashboard's token is missing, unreadable or damaged, so earlier links no longer work; `peerctl ui` prints a new one")
		return ""
	case spare != nil && !bytes.Equal(raw, spare):
		d.warn(tokenFile, "the dashboard's token was replaced, perhaps by one that had been reset; if you did not mean that, run `peerctl ui --reset`")
	}
	d.saveSpare(tokenFile, raw)
	return token
}

// SaveToken makes token the dashboard's.
func (d *Dir) SaveToken(token string) error {
	raw := []byte(token + "\n")
	if err := d.write(tokenFile, raw); err != nil {
		return err
	}
	d.saveSpare(tokenFile, raw)
	return nil
}
