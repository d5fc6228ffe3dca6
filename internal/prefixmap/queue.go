package prefixmap

import (
	"bytes"
	"maps"
	"slices"

	"epe-agent/internal/sr"
)

// A Queue hands out the destinations that were in a set, in the order of their
// addresses. The kernel's tables take routes fastest in that order.
type Queue struct {
	ipv4   []key4
	ipv6   []key6
	inVRFs []sr.Destination
}

// NewQueue returns a queue of the destinations that a set has now.
func NewQueue(s *Set) Queue {
	q := Queue{
		slices.AppendSeq(make([]key4, 0, len(s.ipv4)), maps.Keys(s.ipv4)),
		slices.AppendSeq(make([]key6, 0, len(s.ipv6)), maps.Keys(s.ipv6)),
		slices.SortedFunc(maps.Keys(s.inVRFs), sr.Destination.Compare),
	}
	slices.Sort(q.ipv4)
	slices.SortFunc(q.ipv6, func(a, b key6) int { return bytes.Compare(a[:], b[:]) })
	return q
}

// Len is the number of destinations that are left.
func (q *Queue) Len() int { return len(q.ipv4) + len(q.ipv6) + len(q.inVRFs) }

// Pop takes the next destination from a queue that is not empty.
func (q *Queue) Pop() (d sr.Destination) {
	switch {
	case len(q.ipv4) > 0:
		d, q.ipv4 = q.ipv4[0].unpack(), q.ipv4[1:]
	case len(q.ipv6) > 0:
		d, q.ipv6 = q.ipv6[0].unpack(), q.ipv6[1:]
	default:
		d, q.inVRFs = q.inVRFs[0], q.inVRFs[1:]
	}
	if q.Len() == 0 {
		*q = Queue{} // lets go of the arrays
	}
	return d
}
