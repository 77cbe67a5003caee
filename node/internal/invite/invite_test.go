package invite

import (
	"bytes"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/lab/testkit"
)

func sample(t testing.TB, key []byte) (Invite, string) {
	info, err := peer.AddrInfoFromString("/ip4/127.0.0.1/tcp/1/p2p/12D3KooWLigLXxgNwGP5x5pTFxffiianiJ2n8LdYsCAFdPoR2SmS")
	testkit.Check(t, err)
	inv := Invite{Key: key, Peers: []peer.AddrInfo{*info}}
	word, err := inv.Encode()
	testkit.Check(t, err)
	return inv, word
}

func TestAnInviteSurvivesPasting(t *testing.T) {
	for _, key := range [][]byte{nil, testkit.Bytes(1, KeyBytes)} {
		want, word := sample(t, key)
		for _, pasted := range []string{word, " '" + word + "'\r\n", "“" + word + "”", word[:40] + "\n  " + word[40:], strings.ToUpper(word), word + "."} {
			got, err := Parse(pasted)
			if err != nil || !bytes.Equal(got.Key, key) || (got.Key == nil) != (key == nil) || got.Peers[0].String() != want.Peers[0].String() {
				t.Errorf("%q: got %v, %v", pasted, got, err)
			}
		}
	}
}

func TestACutOrMistypedInviteIsRefused(t *testing.T) {
	_, word := sample(t, testkit.Bytes(1, KeyBytes))
	for i := range len(word) - 1 { // the last letter has bits to spare
		typo := []byte(word)
		if typo[i] = 'a'; word[i] == 'a' {
			typo[i] = 'b'
		}
		for _, bad := range []string{word[:i], string(typo)} {
			if _, err := Parse(bad); err == nil {
				t.Fatalf("accepted %q", bad)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	_, word := sample(f, testkit.Bytes(1, KeyBytes))
	f.Add(word)
	f.Fuzz(func(t *testing.T, pasted string) {
		if inv, err := Parse(pasted); err == nil && (len(inv.Peers) == 0 || inv.Key != nil && len(inv.Key) != KeyBytes) {
			t.Fatalf("accepted %v", inv)
		}
	})
}
