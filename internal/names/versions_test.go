package names

import (
	"reflect"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
)

var someContent = cid.MustParse("bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku")

func FuzzDecodeVersion(f *testing.F) {
	whole := Version{Name: "a/b", Number: 3, Root: someContent, Size: 7, Time: time.UnixMicro(1 << 50), Copies: 2, Tags: []string{"x"}, Indexed: true, sequence: 9}
	value, err := whole.encode()
	if got, decodeErr := decodeVersion(value); err != nil || decodeErr != nil || !reflect.DeepEqual(got, whole) {
		f.Fatalf("%+v came back as %+v: %v, %v", whole, got, err, decodeErr)
	}
	for cut := range len(value) + 1 {
		f.Add(value[:cut])
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		v, err := decodeVersion(value)
		if err != nil {
			return
		}
		value, err = v.encode()
		again, decodeErr := decodeVersion(value)
		if err != nil || decodeErr != nil || again.indexKey() != v.indexKey() {
			t.Errorf("%+v came back as %+v: %v, %v", v, again, err, decodeErr)
		}
	})
}

func TestVersionsAreOrderedByTheirRecordsAndNotByNumberOrTime(t *testing.T) {
	foundLate := Version{Name: "n", Number: 9, Time: time.Unix(9, 0), sequence: 255}
	putLater := Version{Name: "n", Number: 1, Time: time.Unix(1, 0), sequence: 256}
	if !foundLate.OlderThan(putLater) || putLater.OlderThan(foundLate) || putLater.OlderThan(putLater) {
		t.Errorf("%+v must be older than %+v, and no other way", foundLate, putLater)
	}
}
