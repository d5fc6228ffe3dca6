package agent

import (
	"errors"
	"slices"

	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// Counters are the counting program: the real one, or a test's model of it.
type Counters interface {
	Track(labels []sr.Handling) error
	Attach(links map[string]sr.Link, names []string, recheck bool) error
	// Hidden returns an error if another filter may keep packets from the program.
	Hidden() error
	HeldTraffic() (map[sr.Label]sr.HeldTraffic, error)
	LimitDropped(rate int) error
}

// readHeldTraffic takes the counts of the labels that have lost their exits, if
// they can be trusted to show every packet.
func (l *Loop) readHeldTraffic(in *plan.Inputs) {
	if l.counters == nil || l.blind {
		return
	}
	traffic, err := l.counters.HeldTraffic()
	if err != nil {
		in.Problems.Add(problem.Warning(problem.Counters, "holds", "the agent cannot tell whether withdrawn labels still receive traffic").Because(err))
		return
	}
	in.HeldTraffic = traffic
}

// count tells the counting program what the kernel does with each label, and
// reports whether their packets are counted.
func (l *Loop) count(in *plan.Inputs, p *plan.Plan, installed plan.Installed) (counting bool, problems problem.List) {
	if l.counters == nil {
		return false, nil
	}
	var links []string
	if core := in.Config.Rules.Core; len(core) > 0 {
		links = append(slices.Clip(core), sr.Loopback)
	} else if in.Config.UsesFRR() { // a server takes in no labelled packets
		problems.Add(problem.Warning(problem.Counters, "links", "packets are not counted: dataplane.core-interfaces does not say where they come in"))
	}
	auditing := l.audited.Equal(in.Now)
	if err := errors.Join(
		l.counters.Track(p.Handling(in, installed)),
		l.counters.LimitDropped(in.Config.ICMP.Rate),
		l.counters.Attach(in.Kernel.Links, links, auditing),
	); err != nil {
		problems.Add(problem.Warning(problem.Counters, "program", "packets are not counted").Because(err))
	}
	counting = len(links) > 0 && len(problems) == 0
	if err := l.counters.Hidden(); err != nil {
		problems.Add(problem.Warning(problem.Counters, "filter", "").Because(err))
	}
	l.blind = !counting || len(problems) > 0
	return counting, problems
}
