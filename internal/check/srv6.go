package check

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"epe-agent/internal/config"
	"epe-agent/internal/frr"
	"epe-agent/internal/icmp"
	"epe-agent/internal/problem"
	"epe-agent/internal/report"
)

// srv6 finds what the plan cannot know of: FRR's own SRv6, and settings that cost no list its validity.
func (c *checker) srv6(ctx context.Context) {
	if !c.config.SRv6.Enable {
		return
	}
	var theirs frr.SRv6
	if c.config.UsesFRR() {
		theirs = frr.ReadSRv6(ctx, c.config.VtyDir)
	}
	c.problems.Add(besideFRR(c.config.SRv6, theirs)...)

	const flowLabel = "ipv6/seg6_flowlabel"
	if mode, err := c.kernel.Setting(flowLabel); err == nil && mode != 1 {
		c.problems.Add(problem.Warning(problem.Kernel, flowLabel,
			"SRv6 packets get no flow label of their own, so the core sends all of a list's IPv4 flows over one of its equal paths").
			WithFix(sysctl(flowLabel, 1)))
	}
	if c.config.ICMP.Rate == 0 {
		c.problems.Add(problem.Warning(problem.Kernel, "srv6 icmp", "dataplane.icmp-rate is 0, so the senders of SRv6 packets that are too big get no ICMP errors").
			WithFix("in [dataplane]: icmp-rate = 1000"))
	} else if responder, err := icmp.Open(); err != nil {
		c.problems.Add(report.NoRelay(err))
	} else {
		responder.Close()
	}
}

func besideFRR(ours config.SRv6, theirs frr.SRv6) (problems problem.List) {
	if ours.Source.IsValid() && theirs.Source.IsValid() && ours.Source != theirs.Source {
		problems.Add(problem.Fault(problem.Conflict, "srv6.source",
			"srv6.source is %s and FRR's source-address is %s, but the kernel has only one, so each overwrites the other's", ours.Source, theirs.Source).
			WithFix(fmt.Sprintf("in [srv6]: source = %q", theirs.Source)))
	}
	locator := ours.Locator.Prefix
	if !locator.IsValid() {
		return problems
	}
	for _, other := range theirs.Locators {
		if other.Overlaps(locator) {
			problems.Add(problem.Fault(problem.Conflict, other,
				"srv6.locator %s overlaps FRR's locator %s, and FRR hands out SIDs without looking for ours", locator, other).
				WithRemedy("give one of the two another prefix"))
		}
	}
	if len(theirs.IGPs) > 0 && !slices.ContainsFunc(theirs.IGPs, func(igp frr.IGPInstance) bool { return igp.Redistributes }) {
		problems.Add(notAnnounced(locator, theirs.IGPs[0]))
	} else if len(theirs.IGPs) == 0 {
		problems.Add(problem.Warning(problem.FRR, "srv6.locator", "neither IS-IS nor OSPFv3 runs here to announce srv6.locator %s", locator).
			WithRemedy("see that the core has a route to it; the agent keeps a kernel route for a routing daemon to redistribute"))
	}
	return problems
}

func notAnnounced(locator netip.Prefix, igp frr.IGPInstance) problem.Problem {
	return problem.Warning(problem.FRR, "srv6.locator", "the IGP does not announce srv6.locator %s, so the core may have no route to the binding SIDs", locator).
		WithRemedy("paste these lines into vtysh after \"configure\", and save them").
		WithFix(
			"ipv6 prefix-list EPE-LOCATOR permit "+locator.String(),
			"route-map EPE-LOCATOR permit 10", " match ipv6 address prefix-list EPE-LOCATOR", "exit",
			igp.Header, " "+igp.Redistribute+" route-map EPE-LOCATOR", "exit")
}
