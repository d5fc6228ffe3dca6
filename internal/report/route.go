package report

import (
	"fmt"
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// RouteFacts are what the kernel and the RIB say of one address.
type RouteFacts struct {
	Target sr.Target
	Kernel sr.Match // the route that the kernel chooses

	// Request is that of the longest prefix that contains the address and asks to
	// be steered, and Requested is what has become of that prefix.
	Request   policy.Request
	Requested sr.SteeredRoute
	Captures  netip.Addr // the guarded address that bars it, if one does

	// Used is that of the prefix whose steered route the packets take, if they take one.
	Used      policy.Request
	UsedState sr.SteeredRoute
}

// Route says where packets to an address go, and why.
func (p *Pass) Route(f RouteFacts) *status.Route {
	r := &status.Route{Address: f.Target.Address, VRF: sr.Printable(f.Target.VRF), Action: status.PlainRouting, KernelPrefix: f.Kernel.Prefix}
	if f.UsedState.Installed {
		steering, _ := p.describeRequest(r, f.Used)
		r.Action, r.KernelPrefix, r.NextHops = status.Steered, f.Used.Prefix, reportWeighted(f.UsedState.Hops)
		switch {
		case f.UsedState.Inherited || steering == nil:
			r.Reason = "its route is from before the restart, and nobody has asked for it since"
		case steering.Drop:
			r.Reason = "no path of the policy is valid, and one has drop-upon-invalid"
		case steering.Policy != nil && steering.Policy.Repairing:
			r.Reason = repairing
		}
		if len(r.NextHops) == 0 {
			r.Action = status.Dropped
		}
		return r
	}
	r.NextHops = reportHops(f.Kernel.Hops)
	if !f.Request.Asks() {
		r.Reason = "no prefix that contains it has a colour"
		return r
	}
	steering, group := p.describeRequest(r, f.Request)
	r.Reason = sr.Printable(whyNotSteered(f, steering, group))
	return r
}

// describeRequest fills in who asks for what, and returns what was planned and done for that.
func (p *Pass) describeRequest(r *status.Route, request policy.Request) (*policy.Steering, sr.SteeredGroup) {
	r.Prefix, r.From, r.NextHop, r.Colors = request.Prefix, request.Source, request.Group.Intent.NextHop, colorsOf(request.Group.Intent)
	at := slices.IndexFunc(p.Plan.Steering, func(s policy.Steering) bool { return s.Group == request.Group })
	if at < 0 {
		return nil, sr.SteeredGroup{}
	}
	if chosen := p.Plan.Steering[at].Policy; chosen != nil {
		r.Policy = chosen.String()
	}
	return &p.Plan.Steering[at], p.Out.Steered.Groups[at]
}

func whyNotSteered(f RouteFacts, steering *policy.Steering, group sr.SteeredGroup) string {
	switch {
	case f.Captures.IsValid():
		return fmt.Sprintf("it would capture %s, the address of a controller or a BGP neighbor", f.Captures)
	case f.Kernel.Prefix.Bits() > f.Request.Prefix.Bits():
		return fmt.Sprintf("the more specific route to %s wins", f.Kernel.Prefix)
	case f.Request.YieldsToIGP && f.Requested.Beaten:
		return "zebra prefers a static, connected or IGP route to BGP's"
	case f.Requested.Installed && !f.Kernel.Prefix.IsValid():
		return "another program's blackhole or unreachable route wins"
	case f.Requested.Installed:
		return "another route to the prefix has a lower metric"
	case f.Requested.Err != nil:
		return "its route cannot be written: " + f.Requested.Err.Error()
	case group.Err != nil:
		return group.Err.Error()
	case steering != nil && len(steering.Shares) == 0 && !steering.Drop:
		return steering.Why
	default:
		return "its route has yet to be written"
	}
}

// reportWeighted lists the next hops of an IP route, with each one's share of the flows.
func reportWeighted(weighted []sr.WeightedHop) []status.NextHop {
	shares := make([]sr.Share, len(weighted))
	for i, hop := range weighted {
		shares[i] = sr.Share{Weight: float64(hop.Weight), Hops: []sr.NextHop{hop.NextHop}}
	}
	return reportShares(shares)
}
