package text

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

var (
	durationPart  = regexp.MustCompile(`^\s*(\d+(?:\.\d+)?)\s*([a-zµ]+)\s*`)
	durationUnits = map[time.Duration]string{
		time.Nanosecond: "ns", time.Microsecond: "us µs", time.Millisecond: "ms",
		time.Second: "s sec secs second seconds", time.Minute: "m min mins minute minutes",
		time.Hour: "h hr hrs hour hours", day: "d day days", 7 * day: "w week weeks",
	}
)

// ParseDuration reads a time span as people write it: 90s, 1h30m, 10 min, 2 days.
func ParseDuration(s string) (time.Duration, error) {
	rest := strings.ToLower(strings.Join(strings.FieldsFunc(s, IsBlank), " "))
	if rest == "0" {
		return 0, nil
	}
	var total time.Duration
	for {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil {
			return 0, fmt.Errorf("%q is not a duration with a unit, such as 30s, 10m or 7d", s)
		}
		number, _ := strconv.ParseFloat(part[1], 64) // too many digits give infinity
		unit := unitOf(part[2])
		if unit == 0 {
			return 0, fmt.Errorf("%q has no unit of time; use s, m, h, d or w", s)
		}
		if float64(total)+number*float64(unit) > float64(100*365*day) {
			return 0, fmt.Errorf("%q is longer than 100 years", s)
		}
		total += time.Duration(number * float64(unit))
		if rest = rest[len(part[0]):]; rest == "" {
			return total, nil
		}
	}
}

func unitOf(word string) time.Duration {
	for unit, names := range durationUnits {
		if strings.Contains(" "+names+" ", " "+word+" ") {
			return unit
		}
	}
	return 0
}

// Duration writes a time span in its largest whole unit.
func Duration(d time.Duration) string {
	for _, unit := range []time.Duration{day, time.Hour, time.Minute, time.Second} {
		if d != 0 && d%unit == 0 {
			return fmt.Sprintf("%d%.1s", d/unit, durationUnits[unit])
		}
	}
	return d.String()
}
