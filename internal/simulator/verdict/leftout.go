package verdict

import "time"

// findLeftOut sums, for each interval, the bytes of the log that no cache can serve. They
// are all taken to cross the transit link, whatever the strategy.
func (j *judge) findLeftOut() error {
	j.leftOut = make([]float64, len(j.independent.Samples))
	log := j.study.Log
	if log == nil {
		return nil
	}
	j.LeftOut = log.LeftOut
	if log.Span == 0 { // no time says where they fall
		for i := range j.leftOut {
			j.leftOut[i] = log.LeftOut.Bytes * (1 - j.Settings.Warmup) / float64(len(j.leftOut))
		}
		return nil
	}
	return log.ReplayLeftOut(func(at time.Duration, bytes int64) {
		interval := int64((at - j.start) / j.independent.Interval)
		if at >= j.start && interval < int64(len(j.leftOut)) {
			j.leftOut[interval] += float64(bytes)
		}
	})
}
