package plan

import (
	"time"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// arrivals are what has come under a label since it lost its exit.
type arrivals struct {
	most                  sr.HeldTraffic // the highest counts so far
	lastFresh, lastLooped time.Time
}

// isRecent reports whether traffic that was seen at some time is still worth a
// word. The limit spans two of the audits, which may be the only plans.
func isRecent(seen, now time.Time) bool { return now.Sub(seen) < time.Minute }

// noteArrivals sees which of the counts have risen. A count of fresh packets
// falls when they turn out to loop, so only a new high is news.
func (p *planner) noteArrivals() {
	all := make(map[sr.Label]arrivals, len(p.in.HeldTraffic))
	for label, traffic := range p.in.HeldTraffic {
		a := p.arrivals[label]
		if traffic.Fresh > a.most.Fresh {
			a.most.Fresh, a.lastFresh = traffic.Fresh, p.in.Now
		}
		if traffic.Looped > a.most.Looped {
			a.most.Looped, a.lastLooped = traffic.Looped, p.in.Now
		}
		all[label] = a
	}
	p.arrivals = all
}

// forgetFresh keeps the packets that a label forwarded from being taken for lost ones.
func (p *planner) forgetFresh(label sr.Label) {
	if a, known := p.arrivals[label]; known {
		a.lastFresh = time.Time{}
		p.arrivals[label] = a
	}
}

// reportArrivals tells of traffic under the labels that have lost their exits.
func (p *planner) reportArrivals() {
	if len(p.arrivals) == 0 {
		return
	}
	const remedy = "steer it elsewhere at its headend, or bring the exit back"
	for _, s := range p.SIDs {
		a, h := p.arrivals[s.Label], p.holds[s.SID]
		outlived := s.Routed && !a.lastFresh.IsZero() && !h.began.IsZero() && p.in.Now.Sub(h.began) >= p.in.Config.BackupHold
		policyIsDown := s.Owner.Kind == sr.BindingSID && !s.Routed && !p.usesOtherDataplane(s) // and says so itself
		switch {
		case s.InUse() || policyIsDown:
		case isRecent(a.lastLooped, p.in.Now):
			p.Problems.Add(problem.Fault(problem.Traffic, s.Label,
				"label %d of %s has lost its exit, and its traffic loops: the backup leads to a headend that steers it here again", s.Label, s.Owner).
				WithRemedy(remedy))
		case !isRecent(a.lastFresh, p.in.Now) && !outlived:
		case !s.Routed:
			p.Problems.Add(problem.Fault(problem.Traffic, s.Label,
				"label %d of %s has neither its exit nor a backup, and the traffic that it still receives is dropped", s.Label, s.Owner).
				WithRemedy(remedy))
		case !s.Keep && len(s.Route.Shares)+len(s.Route.Backups) == 0:
			p.Problems.Add(problem.Warning(problem.Traffic, s.Label,
				`label %d of %s is withdrawn with backup = "none", and the traffic that it still receives is dropped`, s.Label, s.Owner).
				WithRemedy(remedy))
		default:
			p.Problems.Add(problem.Warning(problem.Traffic, s.Label,
				"label %d of %s is withdrawn and still receives traffic, so it keeps its backup", s.Label, s.Owner).
				WithRemedy(remedy))
		}
	}
}
