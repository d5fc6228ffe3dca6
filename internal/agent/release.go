package agent

import (
	"fmt"
	"slices"
	"time"

	"epe-agent/internal/frr"
	"epe-agent/internal/plan"
	"epe-agent/internal/sr"
)

// Release frees a label or an SRv6 SID that is reserved and not in use. If the label is held,
// a pass takes its route away first.
func (l *Loop) Release(sid sr.SID, now time.Time, router frr.State) (sr.Owner, error) {
	if s := l.plannedSID(sid); s != nil && s.Routed && !s.InUse() {
		memory, err := l.last.Plan.EndHold(s, l.last.In.Config.BackupHold, now)
		if err != nil {
			return sr.Owner{}, err
		}
		l.memory = memory
		l.Pass(now, router)
	}
	if !l.hasPlan() {
		return sr.Owner{}, fmt.Errorf("whether %s is in use cannot be told until FRR and the kernel answer", sid.Noun())
	}
	s := l.plannedSID(sid)
	if s != nil && s.InUse() {
		return sr.Owner{}, fmt.Errorf("%s is in use by %s", sid.Noun(), s.Owner)
	}
	kernel, err := l.fib.Read()
	if err != nil {
		return sr.Owner{}, err
	}
	if s != nil && s.Routed || slices.Contains(kernel.Ours, sid) {
		return sr.Owner{}, fmt.Errorf("%s still has a route in the kernel", sid.Noun())
	}
	return l.labels.Release(sid)
}

func (l *Loop) plannedSID(sid sr.SID) *plan.SID {
	if !l.hasPlan() {
		return nil
	}
	return l.last.Plan.Find(sid)
}
