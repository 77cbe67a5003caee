package catalog

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/text/unicode/norm"
	"google.golang.org/protobuf/encoding/protowire"

	"peerd/protocol/ring"
	"peerd/protocol/wire"
)

// ErrBadName marks text that cannot be a name.
var ErrBadName = errors.New("not a valid name")

// CleanName returns the one spelling of a name: in Unicode's composed form, and
// with no empty or "." element, so with no slash at either end.
func CleanName(typed string) (string, error) {
	bad := func(why string) (string, error) { return "", fmt.Errorf("%.80q is %w: %s", typed, ErrBadName, why) }
	if !utf8.ValidString(typed) || strings.Contains(typed, "\x00") {
		return bad("it must be UTF-8 text, without NUL")
	}
	var elements []string
	for element := range strings.SplitSeq(norm.NFC.String(typed), "/") {
		if element == ".." {
			return bad(`it has ".." in it; spell out the whole path, such as datasets/2026/a.csv`)
		} else if element != "" && element != "." {
			elements = append(elements, element)
		}
	}
	name := strings.Join(elements, "/")
	if name == "" {
		return bad("it is empty; a name is a path such as datasets/2026/a.csv")
	}
	if len(name) > wire.MaxNameBytes {
		return bad(fmt.Sprintf("it is too long, %d bytes where the limit is %d", len(name), wire.MaxNameBytes))
	}
	return name, nil
}

// Key returns where an entry is filed. Keys sort by prefix, then as their names
// do, and then by publisher.
func Key(e *wire.Entry) string {
	return string(e.GetPrefix()) + e.GetRecord().GetName() + "\x00" + string(e.GetRecord().GetPublisher())
}

// Named returns the keys that all publishers' entries for one name have.
func Named(prefix, name string) ring.Span { return ring.Prefixed(prefix + name + "\x00") }

// signingDomain keeps a record's signature from passing for any other.
const signingDomain = "peerd record 1\n"

// signed returns the bytes that a signature covers: every other field, in order.
func signed(r *wire.Record) []byte {
	b := append(make([]byte, 0, 512), signingDomain...)
	for _, field := range [][]byte{[]byte(r.GetName()), r.GetPublisher(), r.GetCid(), r.GetRoot(), r.GetPath()} {
		b = protowire.AppendBytes(b, field)
	}
	for _, field := range []uint64{
		r.GetSequence(), protowire.EncodeBool(r.GetRemoved()), r.GetSize(), uint64(r.GetCopies()), protowire.EncodeBool(r.GetFolder()),
	} {
		b = protowire.AppendVarint(b, field)
	}
	for _, tag := range r.GetTags() {
		b = protowire.AppendString(b, tag)
	}
	return b
}

// Sign sets a record's publisher and signature.
func Sign(r *wire.Record, key crypto.PrivKey) error {
	id, err := peer.IDFromPrivateKey(key)
	if err == nil {
		r.Publisher = []byte(id)
		r.Signature, err = key.Sign(signed(r))
	}
	if err != nil {
		return fmt.Errorf("sign a record: %w", err)
	}
	return nil
}

// Fingerprint tells records apart, for a cache of those that were verified.
func Fingerprint(r *wire.Record) [sha256.Size]byte {
	return sha256.Sum256(append(protowire.AppendBytes(nil, r.GetSignature()), signed(r)...))
}

// Verify reports whether a record has a clean name and is its publisher's.
func Verify(r *wire.Record) bool {
	if name, err := CleanName(r.GetName()); err != nil || name != r.GetName() {
		return false
	}
	key, err := peer.ID(r.GetPublisher()).ExtractPublicKey()
	if err != nil {
		return false
	}
	genuine, err := key.Verify(signed(r), r.GetSignature())
	return genuine && err == nil
}
