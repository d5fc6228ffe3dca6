package agent

import (
	"errors"
	"net/netip"
	"slices"

	"epe-agent/internal/plan"
	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// readSRv6 takes what the kernel can do, and returns the first SIDs whose routes
// the plan needs: those of the paths, and those that the kernel is forwarding by.
func (l *Loop) readSRv6(in *plan.Inputs) (targets []sr.Target, err error) {
	if !in.Config.SRv6.Enable {
		return nil, nil
	}
	if in.SRv6.Supported, in.SRv6.DropsIPv4, err = l.fib.SRv6Support(); !in.SRv6.Supported {
		return nil, err
	}
	sids := append(policy.FirstSIDs(in.RIB.Entries), l.fib.FirstSIDs()...)
	slices.SortFunc(sids, netip.Addr.Compare)
	sids = slices.Compact(sids)
	for _, sid := range sids {
		targets = append(targets, sr.Target{VRF: sr.DefaultVRF, Address: sid})
	}
	in.SRv6.Steered = l.fib.SteeredOver(sids)
	return targets, nil
}

// openSRv6 lets packets for the SRv6 binding SIDs in from the links that labelled
// packets may come in by, and sets the outer source address.
func (l *Loop) openSRv6(in *plan.Inputs, p *plan.Plan) (problems problem.List) {
	settings := in.Config.SRv6
	if settings.Enable && !in.SRv6.Supported { // which the plan has said
		return nil
	}
	core := slices.DeleteFunc(slices.Clone(p.Peering.Input), func(link string) bool { return link == sr.Loopback })
	problems.AddFailure(problem.Kernel, "srv6.locator", l.fib.OpenLocator(settings.Locator.Prefix, core, p.Peering.InputUndecided))
	problems.AddFailure(problem.Kernel, "srv6.source", l.fib.SetSource(settings.Source))
	return problems
}

var errNoSRv6Input = errors.New("no core interface lets packets for srv6.locator in")

// needsNoMPLS reports whether this is an SRv6 headend on a kernel without MPLS, and has no use for that.
func (l *Loop) needsNoMPLS(in *plan.Inputs, p *plan.Plan) bool {
	return in.Config.SRv6.Enable && !p.UsesLabels() && !l.fib.HasMPLS()
}
