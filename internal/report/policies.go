package report

import (
	"cmp"
	"fmt"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func origin(path *policy.CandidatePath) string { return cmp.Or(path.Controller, rib.Configuration) }

const repairing = "its first segment has lost its route, and the IGP is being given headend.repair-time to repair it"

func (p *Pass) reportPolicies(live Live) []status.Policy {
	planned, prefixes := p.planned(), map[*policy.Policy]int{}
	for i, s := range planned.Steering {
		prefixes[s.Policy] += p.Out.Steered.Groups[i].Routes
	}
	policies := make([]status.Policy, len(planned.Policies))
	for i := range planned.Policies {
		chosen := &planned.Policies[i]
		r := status.Policy{
			Color: chosen.Color, Endpoint: chosen.Endpoint, BindingSID: chosen.BindingSID.Label, SRv6BindingSID: chosen.BindingSID.IPv6, Prefixes: prefixes[chosen],
			Priority: chosen.Priority, Since: chosen.Since, Changes: chosen.Changes,
		}
		if r.State, r.Reason = p.policyState(chosen); live.SteeredUncounted == nil {
			r.Packets = new(live.Steered[chosen.Key])
		}
		forwards := r.State == status.PolicyUp || r.State == status.PolicyDropping
		for k := range chosen.Paths {
			path := &chosen.Paths[k]
			if path == chosen.Active && path.PolicyName != "" || r.Name == "" {
				r.Name = sr.Printable(path.PolicyName)
			}
			view := reportPath(path, p.In.Kernel.Links)
			view.Active, view.Standby = forwards && path == chosen.Active, forwards && path == chosen.Standby
			r.Paths = append(r.Paths, view)
		}
		policies[i] = r
	}
	p.reportProbes(policies, live)
	return policies
}

func (p *Pass) policyState(chosen *policy.Policy) (state, reason string) {
	unreachable := p.Out.Installed.WhyUnreachable(chosen.BindingSID)
	switch err := p.Out.Installed.WhyNotProvisioned(p.Plan, chosen); {
	case chosen.Waiting:
		return status.PolicyWaiting, "the kernel has the routes from before the restart"
	case chosen.Active == nil:
		return status.PolicyDown, "no path is valid"
	case chosen.Dropping:
		return status.PolicyDropping, "no path is valid, and one has drop-upon-invalid"
	case err != nil:
		return status.PolicyDown, sr.Printable("its binding SID is not forwarding: " + err.Error())
	case unreachable != nil:
		return status.PolicyUp, "it carries only steered prefixes, and its binding SID is withdrawn, as " + unreachable.Error()
	case chosen.Outgoing:
		return status.PolicyUp, "its previous path carries the traffic until the new one has had its first S-BFD reply"
	case chosen.Repairing:
		return status.PolicyUp, repairing
	case !chosen.BindingSID.IsSet() && !chosen.Active.SRv6:
		return status.PolicyUp, "it has no binding SID, as the label range has no room for another"
	case !chosen.BindingSID.IsSet() && p.In.Config.SRv6.Locator.IsValid():
		return status.PolicyUp, "it has no binding SID, as the locator is full"
	}
	return status.PolicyUp, ""
}

// reportShares lists next hops with each one's share of the flows.
func reportShares(shares []sr.Share) []status.NextHop {
	hops, total := []status.NextHop{}, sr.TotalWeight(shares)
	for _, s := range shares {
		for _, hop := range reportHops(s.Hops) {
			hop.Share *= s.Weight / total
			hops = append(hops, hop)
		}
	}
	return hops
}

func reportPath(path *policy.PathState, links map[string]sr.Link) status.Path {
	r := status.Path{
		Name: sr.Printable(path.Name), From: origin(path.CandidatePath), Originator: fmt.Sprintf("AS%d %s", path.Originator.ASN, path.Originator.Address),
		Discriminator: path.Discriminator, Preference: path.Preference, BindingSID: path.BindingSID,
		Valid: path.Valid, Stale: path.Stale, Reason: sr.Printable(path.Why), Notes: slices.Clip(path.Notes), Lists: []status.List{},
	}
	if path.Alert != "" && !path.SpecifiedOnly {
		r.Notes = append(r.Notes, sr.Printable(path.Alert))
	}
	for _, sid := range path.SRv6BindingSIDs {
		r.SRv6SIDs = append(r.SRv6SIDs, sid.Address.String())
	}
	for i, list := range path.Lists {
		l := status.List{Weight: list.Weight, Segments: []string{}}
		for k, segment := range list.Segments {
			if i < len(path.Verdicts) && path.Verdicts[i].Segments[k].Named {
				segment.Label, segment.HasLabel = path.Verdicts[i].Segments[k].Label, true
			}
			l.Segments = append(l.Segments, segment.String())
		}
		if i < len(path.Verdicts) {
			verdict := &path.Verdicts[i]
			l.Room = reportRoom(verdict.Shares, links)
			if l.NextHops, l.Since, l.Changes = reportShares(verdict.Shares), verdict.Since, verdict.Changes; verdict.Why != "" {
				l.Reason = "it " + verdict.Why
			}
		}
		r.Lists = append(r.Lists, l)
	}
	return r
}
