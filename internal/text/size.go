package text

import (
	"fmt"
	"math"
	"regexp"
	"strings"

	"github.com/dustin/go-humanize"
)

var (
	sizeForm = regexp.MustCompile(`^([0-9.,]+)([a-z]*)$`)
	// 1.500 is one and a half in some countries and fifteen hundred in others.
	groupedOrDecimal = regexp.MustCompile(`^[1-9][0-9]{0,2}\.[0-9]{3}$`)
)

// ParseSize reads a number of bytes as people write it: "10GB" (powers of
// 1000), "10 gib" or "10G" (powers of 1024), "1.5TiB", "4096".
func ParseSize(typed string) (int64, error) {
	s := strings.ReplaceAll(strings.ToLower(Word(typed)), "_", "")
	parts := sizeForm.FindStringSubmatch(s)
	if parts == nil {
		return 0, fmt.Errorf("%q is not a size; write one such as 500MiB or 10GB", typed)
	}
	number, unit := parts[1], strings.Replace(strings.Replace(parts[2], "bytes", "b", 1), "byte", "b", 1)
	switch {
	case strings.Contains(number, ","), groupedOrDecimal.MatchString(number):
		return 0, fmt.Errorf("%q is ambiguous: the mark could start decimals or group thousands; write 1.5GiB or 1500MiB", typed)
	case strings.Contains(unit, "bit"), strings.HasSuffix(unit, "bps"):
		return 0, fmt.Errorf("%q counts bits; give bytes, such as 20MiB", typed)
	case len(unit) == 1 && unit != "b":
		unit += "ib"
	}
	n, err := humanize.ParseBytes(number + unit)
	switch {
	case err != nil && !strings.Contains(err.Error(), "too large"):
		return 0, fmt.Errorf("%q is not a size; use a number and one of B, kB, KiB, MB, MiB, GB, GiB, TB, TiB", typed)
	case err != nil, n > math.MaxInt64/2:
		return 0, fmt.Errorf("%q is too large", typed)
	case unit == "" && n < 1024 && strings.Trim(number, "0.") != "":
		return 0, fmt.Errorf("%q has no unit; write %sGiB, %sMiB or %sB", typed, number, number, number)
	}
	return int64(n), nil
}

// Size writes a number of bytes for people to read.
func Size(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }
