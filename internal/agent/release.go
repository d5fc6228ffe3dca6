package agent

import (
	"fmt"
	"time"

	"epe-agent/internal/sr"
)

// Release frees a label that is reserved and not in use.
func (l *Loop) Release(label sr.Label) (sr.Owner, error) {
	if l.last == nil || l.last.Plan == nil || l.last.KernelErr != nil {
		return sr.Owner{}, fmt.Errorf("whether label %d is in use cannot be told until FRR and the kernel answer", label)
	}
	switch s := l.last.Plan.ByLabel[label]; {
	case s == nil:
	case s.InUse():
		return sr.Owner{}, fmt.Errorf("label %d is in use by %s", label, s.Owner)
	case s.Routed && !s.Until.IsZero():
		return sr.Owner{}, fmt.Errorf("label %d still forwards for %s, for another %s", label, s.Owner, s.Until.Sub(l.last.In.Now).Round(time.Second))
	case s.Routed:
		return sr.Owner{}, fmt.Errorf("label %d still has a route in the kernel", label)
	}
	return l.labels.Release(label)
}
