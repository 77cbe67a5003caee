package kv

import (
	"bytes"
	"os"
	"reflect"
	"testing"

	"peerd/internal/lab/testkit"
)

func FuzzAnyBytesAroundAFrameNeitherHideNorForgeIt(f *testing.F) {
	inner := frame{kind: commitFrame, rows: []byte("x")}.appendTo(nil, 0)
	f.Add([]byte(frameMagic+"\xff\xff\xff\xff\x00\x00\x00\x01"), inner)
	f.Add([]byte{}, []byte{})
	f.Fuzz(func(t *testing.T, garbage, rows []byte) {
		// The leading zero keeps a frame in the garbage from lying at the offset that it was made for.
		raw := append([]byte{0}, garbage...)
		want := frame{kind: commitFrame, state: state{sequence: 7}, rows: rows}
		raw = append(want.appendTo(raw, int64(len(raw))), garbage...)
		reader := frameReader{file: bytes.NewReader(raw), size: int64(len(raw))}
		got, skipped, found := reader.next()
		if !found || !skipped || got.state != want.state || !bytes.Equal(got.rows, rows) {
			t.Fatalf("found %v: %+v", found, got)
		}
		if extra, _, found := reader.next(); found {
			t.Fatalf("also found %+v", extra)
		}
	})
}

func FuzzRowsDecodeAsTheyWereEncoded(f *testing.F) {
	f.Add(appendRow(appendRow(appendRow(nil, row{[]byte("a"), nil}), row{[]byte("b"), []byte{}}), row{[]byte("c"), []byte("d")}))
	f.Fuzz(func(t *testing.T, raw []byte) {
		rows, err := decodeRows(raw)
		if err != nil {
			return
		}
		var encoded []byte
		for _, r := range rows {
			encoded = appendRow(encoded, r)
		}
		if again, err := decodeRows(encoded); err != nil || !reflect.DeepEqual(again, rows) {
			t.Fatalf("%q became %q (%v)", rows, again, err)
		}
	})
}

func FuzzATableWithOtherRowsIsNeverSound(f *testing.F) {
	db, err := tryOpen(f.TempDir(), false)
	testkit.Check(f, err)
	value := string(testkit.Bytes(1, 200))
	testkit.Check(f, model{}.write(db, "key", value))
	testkit.Check(f, db.Close())
	original, err := os.ReadFile(db.dir + "/000001" + tableExt)
	testkit.Check(f, err)
	if !tableIsSound(original) {
		f.Fatal("a table that badger has just written is not sound")
	}
	f.Add(original)
	f.Add(bytes.Replace(original, []byte(value[:8]), []byte("12345678"), 1))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if tableIsSound(raw) && !bytes.Contains(raw, []byte(value)) {
			t.Fatal("it passes without its row")
		}
	})
}
