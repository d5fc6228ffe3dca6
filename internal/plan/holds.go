package plan

import (
	"maps"
	"time"

	"epe-agent/internal/alloc"
	"epe-agent/internal/sr"
)

// planHolds keeps the labels that have lost their exit forwarding for backup-hold.
func (p *planner) planHolds() {
	lost, inKernel := map[sr.Label]time.Time{}, map[sr.Label]bool{}
	for _, label := range p.in.Kernel.Ours {
		if p.ByLabel[label] == nil {
			lost[label], inKernel[label] = p.in.Now, true
		}
	}
	maps.Copy(lost, p.lost)
	for label, since := range lost {
		record, reserved := p.labels.Record(label)
		until := since.Add(p.in.Config.BackupHold)
		inUseAgain := p.ByLabel[label] != nil
		holdIsOver := !p.in.Now.Before(until) && !inKernel[label]
		if inUseAgain || !reserved || holdIsOver {
			delete(lost, label)
			continue
		}
		s := p.unused(&record)
		if record.Kind == sr.BindingSID && p.Waiting {
			s.Routed, s.Keep, s.Why = true, true, "kept from before the restart, until the controllers have spoken"
			delete(lost, label)
		} else if p.hold(s, &record, until); !s.Routed {
			lost[label] = time.Time{} // the hold has ended for good, even if backup-hold is raised
		}
		p.add(s)
	}
	p.lost = lost
}

// hold gives a label that has lost its exit the route that it keeps until its hold ends.
func (p *planner) hold(s *SID, record *alloc.Record, until time.Time) {
	s.Routed = p.in.Now.Before(until)
	switch successor := p.ByLabel[p.labels.Label(record.Owner)]; {
	case record.Kind == sr.Unknown:
		s.Keep = true
	case successor != nil && successor.InUse() && successor.Routed:
		s.Route = successor.Route
	case record.Kind == sr.BindingSID: // a policy that is down has no backup
		s.Routed = false
	default:
		s.Route = p.Peering.Lost(record.Claim())
	}
	if s.Routed {
		s.Until = until
		p.replanAt(until)
	}
}
