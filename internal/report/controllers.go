package report

import (
	"cmp"
	"slices"
	"strings"

	"epe-agent/internal/advertise"
	"epe-agent/internal/epe"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/problem"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func (p *Pass) reportControllers(live Live) []status.Controller {
	controllers := []status.Controller{}
	for _, c := range p.In.Config.Controllers {
		controllers = append(controllers, reportSession(live, c.Session.Name, c.Filter))
	}
	return controllers
}

// reportFRRSession describes the session that brings bgpd's coloured routes, if there is one.
func (p *Pass) reportFRRSession(live Live) *status.Controller {
	if !p.In.Config.FRRRoutes.Enable {
		return nil
	}
	return new(reportSession(live, rib.FRR, advertise.Filter{}))
}

func reportSession(live Live, name string, f advertise.Filter) status.Controller {
	s, usage := live.Session(name), live.RIB.Usage(name)
	if missing := notTaken(s, f); s.State == neighbor.Established && len(missing) > 0 {
		s.LastError = "it has not enabled " + strings.Join(missing, " or ") + " on this session, so it is sent no SIDs that way"
	}
	return status.Controller{
		Name: name, State: s.State, Since: s.Since, Reason: cmp.Or(s.Disabled, s.LastError), GracefulRestart: s.GracefulRestart, Establishments: s.Establishments,
		Sent: len(s.Sent) + len(s.SentLabeled), Labeled: len(s.SentLabeled),
		Paths: usage.Paths, Routes: usage.Routes, Refused: usage.Refused, BadUpdates: s.BadUpdates,
	}
}

// notTaken names the families that we would send, and the neighbor has not offered.
func notTaken(s neighbor.Status, f advertise.Filter) (families []string) {
	if f.Exports() && !s.LinkState {
		families = append(families, "BGP-LS")
	}
	if f.LabeledUnicast && !s.LabeledIPv4 {
		families = append(families, "IPv4 labelled unicast")
	}
	if f.LabeledUnicast && !s.LabeledIPv6 {
		families = append(families, "IPv6 labelled unicast")
	}
	return families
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
	if s := p.reportFRRSession(live); s != nil && s.State != neighbor.Established {
		problems.Add(problem.Fault(problem.FRR, "frr-routes", "the session for bgpd's coloured routes is down: %s", cmp.Or(s.Reason, "it is connecting")).
			WithRemedy("epe-agent check prints the lines that FRR needs"))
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
		p.addLabeled(told, name, live.Session(name).SentLabeled)
	}
	return told
}

// addLabeled adds a controller to the SIDs that it has in labelled unicast.
func (p *Pass) addLabeled(told map[*epe.SID][]string, name string, sent sr.LabeledRoutes) {
	for _, route := range sent {
		if s := p.planned().ByLabel[route.Label]; s != nil && s.Peering != nil && p.sid(s).state() == status.Primary && !slices.Contains(told[s.Peering], name) {
			told[s.Peering] = append(told[s.Peering], name)
		}
	}
}
