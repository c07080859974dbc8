package trace

import (
	"slices"
	"time"
)

const (
	// maxOutliers is the most times at either end of a log that can count as outliers.
	maxOutliers = 1 << 12
	// shortestGap is a pause that any log may have.
	shortestGap = 10 * time.Minute
	// maxSpan keeps a time in range of a Duration, whatever unit the log uses.
	maxSpan = 200 * 365 * 24 * time.Hour
)

// ends holds the earliest and the latest times of a log, both rising.
type ends struct {
	early, late []int64
	count       int64
}

// add takes records that are in order.
func (e *ends) add(records []record) {
	n := min(len(records), maxOutliers+1)
	for i := range n {
		e.early, e.late = append(e.early, records[i].time), append(e.late, records[len(records)-1-i].time)
	}
	slices.Sort(e.early)
	slices.Sort(e.late)
	kept := min(len(e.early), maxOutliers+1)
	e.early, e.late = e.early[:kept], slices.Delete(e.late, 0, len(e.late)-kept)
	e.count += int64(len(records))
}

// period returns the first and the last time that is no outlier, and the number of outliers.
// A few times are outliers if the pause between them and the others is longer than the span
// of all the others. In a short log a pause says little, so there it must be many times longer.
func (e *ends) period(trust bool) (first, last int64, outliers int) {
	suspects := int(min(max(2, e.count/1000), (e.count-1)/3, maxOutliers))
	if trust {
		suspects = 0
	}
	low, high := suspects, len(e.late)-1-suspects
	for {
		limit := float64(max(e.late[high]-e.early[low], shortestGap.Microseconds())) * max(1, 100/float64(e.count))
		switch {
		case low > 0 && float64(e.early[low]-e.early[low-1]) <= limit:
			low--
		case high+1 < len(e.late) && float64(e.late[high+1]-e.late[high]) <= limit:
			high++
		default:
			return e.early[low], min(e.late[high], e.early[low]+maxSpan.Microseconds()), low + len(e.late) - 1 - high
		}
	}
}
