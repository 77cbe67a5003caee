package catalog

import (
	"errors"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"peerd/internal/lab/testkit"
	"peerd/protocol/wire"
)

func TestANameHasOneSpelling(t *testing.T) {
	for typed, want := range map[string]string{
		"a/b.csv": "a/b.csv", "/a//./b/": "a/b", "cafe\u0301": "caf\u00e9", "a/...": "a/...", " a ": " a ",
	} {
		if got, err := CleanName(typed); got != want || err != nil {
			t.Errorf("%q: got %q, %v", typed, got, err)
		}
	}
	for typed, why := range map[string]string{
		"": "empty", "/./": "empty", "a/../b": `".."`, "a\x00": "NUL", "\xff": "UTF-8", strings.Repeat("é", 513): "too long",
	} {
		if _, err := CleanName(typed); !errors.Is(err, ErrBadName) || !strings.Contains(err.Error(), why) {
			t.Errorf("%.20q: got %v", typed, err)
		}
	}
}

func FuzzACleanNameStaysClean(f *testing.F) {
	f.Add("a/\u0301./e\u0301")
	f.Fuzz(func(t *testing.T, typed string) {
		if name, err := CleanName(typed); err == nil {
			if again, err := CleanName(name); again != name {
				t.Fatalf("%q became %q and then %q, %v", typed, name, again, err)
			}
		}
	})
}

func TestTheSignatureCoversEveryField(t *testing.T) {
	var records [2]*wire.Record
	for i := range records {
		key, _, err := crypto.GenerateEd25519Key(testkit.Random(uint64(i), 64))
		testkit.Check(t, err)
		text := string(rune('a' + i))
		records[i] = &wire.Record{
			Name: text, Sequence: uint64(i), Removed: i == 1, Cid: []byte(text), Size: uint64(i), Tags: []string{text},
			Copies: uint32(i), Folder: i == 1, Root: []byte(text), Path: []byte(text),
		}
		testkit.Check(t, Sign(records[i], key))
		if !Verify(records[i]) {
			t.Fatal("a genuine record is refused")
		}
	}
	fields := 0
	records[1].ProtoReflect().Range(func(field protoreflect.FieldDescriptor, other protoreflect.Value) bool {
		forgery := proto.CloneOf(records[0])
		forgery.ProtoReflect().Set(field, other)
		if Verify(forgery) || Fingerprint(forgery) == Fingerprint(records[0]) {
			t.Errorf("%s can be changed", field.Name())
		}
		fields++
		return true
	})
	if all := records[0].ProtoReflect().Descriptor().Fields().Len(); fields != all {
		t.Errorf("tried %d of %d fields", fields, all)
	}
}
