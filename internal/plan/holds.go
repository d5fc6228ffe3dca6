package plan

import (
	"fmt"
	"maps"
	"time"

	"epe-agent/internal/alloc"
	"epe-agent/internal/sr"
)

// A hold is the time for which a label forwards after it has lost its exit. It
// ends backup-hold after it was last renewed. The zero hold has ended for good,
// even if backup-hold is raised.
type hold struct{ began, renewed time.Time }

// planHolds keeps the labels that have lost their exit forwarding until their traffic has left.
func (p *planner) planHolds() {
	p.noteArrivals()
	holds, inKernel := map[sr.SID]hold{}, map[sr.SID]bool{}
	for _, sid := range p.in.Kernel.Ours {
		if p.Find(sid) == nil {
			holds[sid], inKernel[sid] = hold{p.in.Now, p.in.Now}, true
		}
	}
	maps.Copy(holds, p.holds)
	for sid, h := range holds {
		record, reserved := p.labels.Record(sid)
		if inUseAgain := p.Find(sid) != nil; inUseAgain || !reserved {
			delete(holds, sid)
			continue
		}
		s := p.unused(&record)
		if h = p.renew(h, s); !p.lasts(h) && !inKernel[sid] {
			delete(holds, sid)
			continue
		}
		if p.hold(s, &record, h); s.Routed {
			holds[sid] = h
		} else {
			holds[sid] = hold{}
			p.forgetFresh(sid.Label)
		}
		p.add(s)
	}
	p.holds = holds
}

// renew moves a hold on to the label's last packet. Where packets are not
// counted, any exit that is still configured may have traffic.
func (p *planner) renew(h hold, s *SID) hold {
	switch last := p.arrivals[s.Label].lastFresh; {
	case h.began.IsZero(): // it has ended for good
	case p.in.HeldTraffic == nil && s.Configured:
		h.renewed = p.in.Now
	case last.After(h.renewed):
		h.renewed = last
	}
	return h
}

func (p *planner) lasts(h hold) bool { return p.in.Now.Before(h.renewed.Add(p.in.Config.BackupHold)) }

// hold gives a label that has lost its exit the route that it keeps until its hold ends.
func (p *planner) hold(s *SID, record *alloc.Record, h hold) {
	s.Routed = p.lasts(h)
	switch successor := p.Find(p.labels.Bound(record.Owner, record.IsSRv6(), p.pool)); {
	case record.Kind == sr.Unknown:
		s.Keep = true
	case successor != nil && successor.InUse() && successor.Routed:
		s.Route = successor.Route
	case record.Kind == sr.BindingSID: // a policy that is down has no backup
		s.Routed = false
	default:
		s.Route = p.Peering.Lost(record.Claim())
	}
	if !s.Routed {
		return
	}
	length := p.in.Config.BackupHold
	if p.in.HeldTraffic == nil && s.Configured {
		return // it has no end
	}
	s.Until = h.renewed.Add(length)
	p.replanAt(s.Until)
	if p.in.HeldTraffic != nil {
		// A packet's time is that of the plan that finds it in the counts.
		p.replanAt(p.in.Now.Add(min(max(length/10, 250*time.Millisecond), 5*time.Second)))
	}
}

// EndHold returns the memory with which the next plan takes a held label's route
// away. The first backup-hold belongs to the controllers, which need time to move
// their traffic, and cannot be cut short unless that traffic loops.
func (p *Plan) EndHold(s *SID, backupHold time.Duration, now time.Time) (Memory, error) {
	h, held := p.holds[s.SID]
	if !held {
		return p.Memory, fmt.Errorf("%s still has a route in the kernel", s.Noun())
	}
	loops := isRecent(p.arrivals[s.Label].lastLooped, now)
	if left := h.began.Add(backupHold).Sub(now); left > 0 && !loops {
		return p.Memory, fmt.Errorf("%s still forwards for %s, and can be released in %s", s.Noun(), s.Owner, max(left.Round(time.Second), time.Second))
	}
	memory := p.Memory
	memory.holds = maps.Clone(p.holds)
	memory.holds[s.SID] = hold{}
	return memory, nil
}
