package logformat

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"
)

var (
	errTime      = errors.New("the time is not understood")
	errDateOrder = errors.New("the date may start with the day or the month; pass --date-order dmy or mdy")
)

// layouts are tried in order. A time without a zone is taken as UTC.
var layouts = []string{
	"2/Jan/2006:15:04:05 -0700", "2/Jan/2006:15:04:05", "2/Jan/2006 15:04:05 -0700", "2/Jan/2006 15:04:05",
	time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07", "2006-01-02T15:04:05", "2006-01-02T15:04:05MST",
	"2006-1-2 15:04:05", "2006-1-2 15:04:05Z07:00", "2006-1-2 15:04:05Z0700", "2006-1-2 15:04:05Z07",
	"2006-1-2 15:04:05 Z07:00", "2006-1-2 15:04:05 Z0700", "2006-1-2 15:04:05 MST", "2006-1-2 15:04:05 -0700 MST",
	"2006-1-2 3:04:05 PM", "2006-1-2 3:04 PM", "2006-1-2 15:04", "2006-1-2", "2006/1/2 15:04:05",
	"2 Jan 2006 15:04:05", "2-Jan-2006 15:04:05", "Jan 2, 2006 15:04:05",
	time.RFC1123, time.RFC1123Z, time.ANSIC, time.UnixDate,
}

// localDate matches the dates that spreadsheets write, with the year last.
var localDate = regexp.MustCompile(`^(\d\d?)([./-])(\d\d?)[./-](\d{4}|\d\d)\b,?`)

// maxSeconds is in the year 5138, so a larger count is of a smaller unit.
const maxSeconds = 1e11

// clock reads the times of one file.
type clock struct {
	// order is "dmy" or "mdy", once the user or a day above 12 has settled it.
	order string
	// unit is the seconds that the user gives to a time of 1, or else 0.
	unit float64

	// Neighbouring lines mostly share their second, and always their layout.
	stamp, scratch []byte
	seconds        float64
	layout         int
}

// read takes a count since any epoch, or a date and a time in one or two fields.
func (c *clock) read(date, stamp []byte, unit float64) (float64, error) {
	if len(stamp) == 0 {
		date, stamp = nil, date
	}
	if isCount(stamp) {
		return c.readCount(stamp, unit)
	}
	c.scratch = c.scratch[:0]
	if len(date) > 0 && len(stamp) > 2 && bytes.IndexByte(stamp[:3], ':') > 0 {
		c.scratch = append(append(c.scratch, date...), ' ')
	}
	fraction := 0.0
	if mark := bytes.LastIndexByte(stamp, '.'); mark >= 3 && stamp[mark-3] == ':' {
		c.scratch, stamp = append(c.scratch, stamp[:mark]...), stamp[mark+1:]
		for weight := 0.1; len(stamp) > 0 && isDigit(stamp[0]); weight /= 10 {
			fraction, stamp = fraction+weight*float64(stamp[0]-'0'), stamp[1:]
		}
	}
	c.scratch = append(c.scratch, stamp...)
	if len(c.stamp) == 0 || !bytes.Equal(c.scratch, c.stamp) {
		seconds, err := c.parse(string(bytes.Trim(c.scratch, "[]")))
		if err != nil {
			return 0, err
		}
		c.stamp, c.scratch, c.seconds = c.scratch, c.stamp, seconds
	}
	return c.seconds + fraction, nil
}

func isCount(stamp []byte) bool {
	for i, c := range stamp {
		exponent := i > 0 && (c|0x20 == 'e' || stamp[i-1]|0x20 == 'e')
		if !isDigit(c) && c != '.' && c != ',' && !exponent {
			return false
		}
	}
	return true
}

func (c *clock) readCount(stamp []byte, unit float64) (float64, error) {
	if len(stamp) == len("20060102150405") && stamp[0] == '2' && stamp[1] == '0' {
		if t, err := time.Parse("20060102150405", string(stamp)); err == nil {
			return float64(t.Unix()), nil
		}
	}
	if bytes.IndexByte(stamp, ',') >= 0 {
		stamp = bytes.ReplaceAll(stamp, []byte(","), []byte("."))
	}
	count, err := strconv.ParseFloat(string(stamp), 64)
	switch {
	case c.unit > 0:
		count *= c.unit
	case unit > 0:
		count *= unit
	default:
		for i := 0; i < 3 && count >= maxSeconds; i++ {
			count /= 1000
		}
	}
	if err != nil || count >= maxSeconds {
		return 0, errTime
	}
	return count, nil
}

func (c *clock) parse(stamp string) (float64, error) {
	t, err := time.Parse(layouts[c.layout], stamp)
	if err == nil {
		return float64(t.UnixMicro()) / 1e6, nil
	}
	stamp, err = c.yearFirst(stamp)
	if err != nil {
		return 0, err
	}
	for i, layout := range layouts {
		if t, err := time.Parse(layout, stamp); err == nil {
			c.layout = i
			return float64(t.UnixMicro()) / 1e6, nil
		}
	}
	return 0, errTime
}

// yearFirst rewrites a local date, and returns any other as it is.
func (c *clock) yearFirst(stamp string) (string, error) {
	m := localDate.FindStringSubmatch(stamp)
	if m == nil {
		return stamp, nil
	}
	day, _ := strconv.Atoi(m[1]) // the pattern admits only digits
	month, _ := strconv.Atoi(m[3])
	switch {
	case c.order != "":
	case day > 12 || m[2] == ".":
		c.order = "dmy"
	case month > 12:
		c.order = "mdy"
	case day != month:
		return "", errDateOrder
	}
	if c.order == "mdy" {
		day, month = month, day
	}
	year := "20"[:4-len(m[4])] + m[4]
	return fmt.Sprintf("%s-%d-%d%s", year, month, day, stamp[len(m[0]):]), nil
}
