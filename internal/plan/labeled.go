package plan

import (
	"net/netip"
	"slices"

	"epe-agent/internal/config"
	"epe-agent/internal/problem"
)

// planLabeled finds what stands in the way of labelled unicast, if any controller gets it.
func (p *planner) planLabeled() {
	controllers := p.in.Config.Controllers
	if !slices.ContainsFunc(controllers, func(c config.Controller) bool { return c.Filter.LabeledUnicast }) {
		return
	}
	p.Unnamed = p.Exits.Unnamed()
	for _, c := range controllers {
		for _, nextHop := range []netip.Addr{p.Exits.Node.NextHops(c.Filter.NextHops).IPv4, c.Filter.NextHops.IPv6} {
			if c.Filter.LabeledUnicast && nextHop.IsValid() && !p.in.Kernel.HasAddress(nextHop) {
				p.Problems.Add(problem.Warning(problem.Controller, c.Session.Name+" "+nextHop.String(),
					"the labelled unicast routes for %s have the next hop %s, which is no address of this router", c.Session.Name, nextHop).
					WithRemedy("set that controller's next-hop to the address that has this router's node SID"))
			}
		}
	}
}
