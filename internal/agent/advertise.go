package agent

import (
	"cmp"
	"errors"
	"net/netip"

	"epe-agent/internal/advertise"
	"epe-agent/internal/bgp"
	"epe-agent/internal/bgp/message"
	"epe-agent/internal/epe"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// advertise tells the controllers of what the kernel has accepted, and returns each one's table.
func (l *Loop) advertise(in *plan.Inputs, p *plan.Plan, stored plan.Stored, installed plan.Installed) (told map[string]map[string]string, problems problem.List) {
	exits := p.Exits
	if !exits.Node.RouterID.IsValid() || exits.Node.ASN == 0 {
		if len(in.Config.Controllers) > 0 {
			problems.Add(problem.Fault(problem.FRR, "identity",
				"no controller is told anything: FRR's default instance has no AS or no router ID, and [node] gives none"))
		}
		l.speaker.Publish(nil, l.preserved)
		return nil, problems
	}
	exits.Label = func(sid *epe.SID) advertise.Label {
		if s := p.ByPeering[sid]; installed.Of(s).Primary {
			return advertise.Label{Value: s.Label, Indexed: sid.Indexed && s.Pinned(), Persistent: stored.Persistent(s)}
		}
		return advertise.Label{}
	}
	var paths []advertise.Route
	tables, told := map[neighbor.Config]*bgp.Table{}, map[string]map[string]string{}
	for _, c := range in.Config.Controllers {
		if c.Filter.PolicyState && paths == nil {
			paths = pathStates(p, installed, in.Config.SRv6.Locator)
		}
		routes, leftOut := exits.Table(p.Links, paths, c.Filter, message.MaxRoute)
		problems.Add(leftOut...)
		tables[withIdentity(c.Session, exits.Node)] = &bgp.Table{Routes: routes, Labeled: exits.Labeled(c.Filter), Complete: !c.Filter.PolicyState || !p.Waiting}
		told[c.Session.Name] = routes
	}
	if in.Config.FRRRoutes.Enable {
		tables[frrSession(in.Config.FRRRoutes.Session, p.FRRIdentity())] = &bgp.Table{}
	}
	l.speaker.Publish(tables, l.preserved)
	return told, problems
}

// withIdentity completes a session's settings with this router's ID and AS.
func withIdentity(session neighbor.Config, node advertise.Node) neighbor.Config {
	session.LocalID, session.LocalAS = node.RouterID, node.ASN
	inOurMemberAS := node.MemberASN != 0 && (session.RemoteAS == 0 || session.RemoteAS == node.MemberASN)
	if inOurMemberAS {
		session.LocalAS = node.MemberASN
	}
	session.RemoteAS = cmp.Or(session.RemoteAS, session.LocalAS)
	return session
}

// frrSession completes the settings of the iBGP session with this router's own
// bgpd. Our BGP Identifier must differ from its own, and is never seen outside.
func frrSession(session neighbor.Config, frr advertise.Node) neighbor.Config {
	if session.LocalID = netip.AddrFrom4([4]byte{127, 0, 0, 1}); frr.RouterID == session.LocalID {
		session.LocalID = session.LocalID.Next()
	}
	session.LocalAS = cmp.Or(frr.MemberASN, frr.ASN)
	session.RemoteAS = session.LocalAS
	return session
}

// pathStates returns the RFC 9857 report of every candidate path.
func pathStates(p *plan.Plan, installed plan.Installed, locator sr.Locator) []advertise.Route {
	paths := make([]advertise.Route, 0, len(p.Policies))
	for i := range p.Policies {
		chosen := &p.Policies[i]
		if chosen.Waiting { // the controller keeps the last report, as we send no End-of-RIB yet
			continue
		}
		err := installed.WhyNotProvisioned(p, chosen)
		binding := advertise.Binding{SID: chosen.BindingSID, Provisioned: err == nil}
		if binding.IsSRv6() {
			binding.Structure = locator.Structure(binding.IPv6)
		}
		if errors.Is(err, sr.ErrForeign) || installed.WhyUnreachable(binding.SID) != nil {
			binding.SID = sr.SID{}
		}
		paths = p.Exits.Node.Paths(paths, chosen, binding, message.MaxRoute)
	}
	return paths
}
