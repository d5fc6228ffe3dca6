package agent

import (
	"maps"
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// A Solicitor asks the exits that have no session whether they are there: by ARP
// and ND, or as a test says.
type Solicitor interface {
	// Solicit makes the solicitations that are sent those given. It returns
	// whether each is answered, but for those of which it is too early to tell.
	Solicit([]epe.Solicitation) (map[epe.Solicitation]bool, error)
}

// readExits puts the exits that have no session among the sessions.
func (l *Loop) readExits(in *plan.Inputs) {
	sessions, solicitations, problems := epe.AddExits(in.Sessions, in.Config.Rules.Exits, in.Router.GracefulShutdown, in.Kernel.Links)
	in.Sessions = sessions
	in.Problems.Add(problems...)
	if l.solicitor == nil { // a preview shows the SIDs of exits that answer
		for at := range solicitations {
			sessions[at].Hear(epe.Answers)
		}
		return
	}
	answers, err := l.solicitor.Solicit(slices.Collect(maps.Values(solicitations)))
	if err != nil {
		in.Problems.Add(problem.Fault(problem.Kernel, "exits", "the exits that have no session cannot be asked whether they are there").Because(err))
	}
	if l.inheritedHops == nil && len(solicitations) > 0 {
		l.inheritedHops = l.hopsInUse(in)
	}
	inherited := map[sr.NextHop]bool{}
	for at, solicitation := range solicitations {
		hop := sr.NextHop{Link: sessions[at].Interface, Gateway: solicitation.Target}
		switch answered, known := answers[solicitation]; {
		case answered:
			sessions[at].Hear(epe.Answers)
		case known:
			sessions[at].Hear(epe.Silent)
		case l.inheritedHops[hop]:
			// A restart must not move the traffic of an exit that has had no time to answer.
			inherited[hop] = true
			sessions[at].Hear(epe.Answers)
		default:
			sessions[at].Hear(epe.Asked)
		}
	}
	l.inheritedHops = inherited
}

// hopsInUse returns the next hops to which the kernel sends the traffic of our labels.
// A label whose owner was unknown before the restart is left out: its route has
// been frozen since, and may lead to an exit that fell silent long ago.
func (l *Loop) hopsInUse(in *plan.Inputs) map[sr.NextHop]bool {
	used := map[sr.NextHop]bool{}
	for _, sid := range in.Kernel.Ours {
		if record, stored := l.labels.Record(sid); stored && record.Kind == sr.Unknown {
			continue
		}
		for _, hop := range l.fib.Hops(sid) {
			used[hop] = true
		}
	}
	return used
}
