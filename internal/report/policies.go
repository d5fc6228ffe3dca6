package report

import (
	"cmp"
	"fmt"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func origin(path *policy.CandidatePath) string { return cmp.Or(path.Controller, "configuration") }

func (p *Pass) reportPolicies() ([]status.Policy, []status.Steering) {
	planned := p.planned()
	steering, steered := make([]status.Steering, len(planned.Steering)), map[*policy.Policy]int{}
	for i, s := range planned.Steering {
		r := status.Steering{Prefixes: s.Prefixes, NextHop: s.Intent.NextHop, Action: "plain routing", Reason: s.Why}
		for color := range s.Intent.Colors {
			r.Colors = append(r.Colors, color.Color)
		}
		if s.Policy != nil {
			r.Policy = s.Policy.String()
		}
		switch failure := p.Out.Installed.Unsteered[s.Group]; {
		case planned.Waiting:
			r.Action = status.PolicyWaiting
		case failure.Count == len(s.Prefixes):
			r.Reason = sr.Printable(failure.Err.Error())
		case s.Drop || len(s.Shares) > 0:
			if r.Action = "steered"; s.Drop {
				r.Action = "dropped"
			}
			if steered[s.Policy] += len(s.Prefixes) - failure.Count; failure.Err != nil {
				r.Reason = sr.Printable(fmt.Sprintf("but for %d, such as %v", failure.Count, failure.Err))
			}
		}
		steering[i] = r
	}
	slices.SortFunc(steering, func(a, b status.Steering) int { return a.Prefixes[0].Compare(b.Prefixes[0]) })

	policies := make([]status.Policy, len(planned.Policies))
	for i := range planned.Policies {
		chosen := &planned.Policies[i]
		r := status.Policy{Color: chosen.Color, Endpoint: chosen.Endpoint, State: status.PolicyUp, BindingSID: chosen.BindingSID, Prefixes: steered[chosen]}
		switch err := p.Out.Installed.WhyNotProvisioned(planned, chosen); {
		case planned.Waiting:
			r.State, r.Reason = status.PolicyWaiting, "the kernel has the routes from before the restart"
		case chosen.Active == nil:
			r.State, r.Reason = status.PolicyDown, "no path is valid"
		case chosen.Dropping:
			r.State, r.Reason = status.PolicyDropping, "no path is valid, and one has drop-upon-invalid"
		case err != nil:
			r.State, r.Reason = status.PolicyDown, sr.Printable("its binding SID is not forwarding: "+err.Error())
		case chosen.BindingSID == 0:
			r.Reason = "it has no binding SID, as the label range is full"
		}
		for k := range chosen.Paths {
			path := &chosen.Paths[k]
			if path == chosen.Active && path.PolicyName != "" || r.Name == "" {
				r.Name = sr.Printable(path.PolicyName)
			}
			r.Paths = append(r.Paths, reportPath(path, path == chosen.Active && (r.State == status.PolicyUp || r.State == status.PolicyDropping)))
		}
		policies[i] = r
	}
	return policies, steering
}

func reportPath(path *policy.PathState, active bool) status.Path {
	r := status.Path{
		Name: sr.Printable(path.Name), From: origin(path.CandidatePath), Originator: fmt.Sprintf("AS%d %s", path.Originator.ASN, path.Originator.Address),
		Discriminator: path.Discriminator, Preference: path.Preference, BindingSID: path.BindingSID,
		Active: active, Valid: path.Valid, Stale: path.Stale, Reason: sr.Printable(path.Why), Notes: slices.Clip(path.Notes), Lists: []status.List{},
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
		if i < len(path.Verdicts) && path.Verdicts[i].Why != "" {
			l.Reason = "it " + path.Verdicts[i].Why
		}
		r.Lists = append(r.Lists, l)
	}
	return r
}
