package agent

import (
	"fmt"
	"slices"
	"time"

	"epe-agent/internal/frr"
	"epe-agent/internal/plan"
	"epe-agent/internal/sr"
)

// Release frees a label that is reserved and not in use. If the label is held,
// a pass takes its route away first.
func (l *Loop) Release(label sr.Label, now time.Time, router frr.State) (sr.Owner, error) {
	if s := l.plannedSID(label); s != nil && s.Routed && !s.InUse() {
		memory, err := l.last.Plan.EndHold(s, l.last.In)
		if err != nil {
			return sr.Owner{}, err
		}
		l.memory = memory
		l.Pass(now, router)
	}
	if !l.hasPlan() {
		return sr.Owner{}, fmt.Errorf("whether label %d is in use cannot be told until FRR and the kernel answer", label)
	}
	s := l.plannedSID(label)
	if s != nil && s.InUse() {
		return sr.Owner{}, fmt.Errorf("label %d is in use by %s", label, s.Owner)
	}
	kernel, err := l.fib.Read()
	if err != nil {
		return sr.Owner{}, err
	}
	if s != nil && s.Routed || slices.Contains(kernel.Ours, label) {
		return sr.Owner{}, fmt.Errorf("label %d still has a route in the kernel", label)
	}
	return l.labels.Release(label)
}

func (l *Loop) hasPlan() bool { return l.last != nil && l.last.Plan != nil && l.last.KernelErr == nil }

func (l *Loop) plannedSID(label sr.Label) *plan.SID {
	if !l.hasPlan() {
		return nil
	}
	return l.last.Plan.ByLabel[label]
}
