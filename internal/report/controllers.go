package report

import (
	"cmp"
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/problem"
	"epe-agent/internal/status"
)

func (p *Pass) reportControllers(live Live) []status.Controller {
	controllers := []status.Controller{}
	for _, c := range p.In.Config.Controllers {
		name := c.Session.Name
		s, usage := live.Session(name), p.In.RIB.Usage[name]
		if s.State == neighbor.Established && !s.LinkState {
			s.LastError = "it does not take BGP-LS"
		}
		controllers = append(controllers, status.Controller{
			Name: name, State: s.State, Since: s.Since, Reason: cmp.Or(s.Disabled, s.LastError), GracefulRestart: s.GracefulRestart, Establishments: s.Establishments,
			Sent: len(s.Sent), Paths: usage.Paths, Routes: usage.Routes, Refused: usage.Refused, BadUpdates: s.BadUpdates,
		})
	}
	return controllers
}

// connected counts the controllers whose sessions are up.
func (p *Pass) connected(live Live) (n int) {
	for _, c := range p.In.Config.Controllers {
		if live.Session(c.Session.Name).State == neighbor.Established {
			n++
		}
	}
	return n
}

// sessionProblems returns what is wrong with the sessions now.
func (p *Pass) sessionProblems(live Live) (problems problem.List) {
	if len(p.In.Config.Controllers) > 0 && p.connected(live) == 0 {
		problems.Add(problem.Fault(problem.Controller, "all", "no controller is connected: see epe-agent show controllers"))
	}
	for _, c := range p.In.Config.Controllers {
		if why := live.Session(c.Session.Name).Disabled; why != "" {
			problems.Add(problem.Fault(problem.Controller, c.Session.Name, "controller %s: %s", c.Session.Name, why))
		}
	}
	return problems
}

// advertisedTo returns the controllers to which each SID has been written.
func (p *Pass) advertisedTo(live Live) map[*epe.SID][]string {
	told := map[*epe.SID][]string{}
	for _, c := range p.In.Config.Controllers {
		name := c.Session.Name
		sent := live.Session(name).Sent
		for i := range p.planned().Links {
			link := &p.Plan.Links[i]
			if attribute, ok := sent[link.NLRI]; !ok || attribute != p.Out.Told[name][link.NLRI] {
				continue
			}
			for sid := range link.SIDs(c.Filter) {
				if p.Out.Installed.Of(p.Plan.ByPeering[sid]).Primary && !slices.Contains(told[sid], name) {
					told[sid] = append(told[sid], name)
				}
			}
		}
	}
	return told
}
