package sr

import "time"

// Earliest returns the earliest of some deadlines. The zero time is no deadline.
func Earliest(deadlines ...time.Time) (earliest time.Time) {
	for _, t := range deadlines {
		if !t.IsZero() && (earliest.IsZero() || t.Before(earliest)) {
			earliest = t
		}
	}
	return earliest
}
