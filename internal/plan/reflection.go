package plan

import (
	"maps"
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// planReflector says where the reflector listens, and that it answers for the router itself.
func (p *planner) planReflector() {
	settings, links := &p.in.Config.SBFD, p.in.Kernel.Links
	if !settings.Reflect {
		return
	}
	r := &policy.Reflection{
		Links: map[string]int{}, Discriminators: map[uint32]bool{}, Labels: map[sr.Label]bool{}, Addresses: map[netip.Addr]bool{},
		Allow: settings.Allow, MaxRate: settings.MaxRate,
	}
	r.Source4, r.Source6 = p.sources()
	// A core interface with an outsider on it gets no MPLS input, and no replies.
	for _, name := range slices.Concat(p.Peering.Input, p.Peering.InputUndecided) {
		if link, exists := links[name]; exists && name != sr.Loopback {
			r.Links[name] = link.Index
		}
	}
	for _, link := range links {
		for _, a := range link.Addresses {
			r.Addresses[a.Local] = r.Addresses[a.Local] || inDefaultVRF(link)
		}
	}
	for label, entry := range p.in.Kernel.Foreign {
		if endsHere(entry) {
			r.Labels[label] = true
		}
	}
	for _, id := range []netip.Addr{p.Exits.Node.RouterID, p.Exits.Node.Headend} {
		// A router ID that is low enough to be one of our labels must not answer for a dead exit.
		if discriminator := policy.DiscriminatorOf(id); discriminator != 0 && p.ByLabel[sr.Label(discriminator)] == nil {
			r.Discriminators[discriminator] = true
		}
	}
	p.reflection = r
}

// endsHere reports whether all that a label's route does is pop it for another lookup.
func endsHere(entry sr.LabelEntry) bool {
	goesOn := func(h sr.NextHop) bool { return h.Link != sr.Loopback || h.Push != "" }
	return len(entry.Hops) > 0 && !slices.ContainsFunc(entry.Hops, goesOn)
}

// Reflection returns what the reflector should answer, or nil if it is off. It
// answers for a peering SID only while the kernel forwards that to its own exit,
// and the exit is not being drained. Nor does it answer on a link whose MPLS input
// is off: a probe arrives there bare, where traffic has its peering SID and is dropped.
func (p *Plan) Reflection(installed Installed, inputIsOff func(link string) bool) *policy.Reflection {
	if p.reflection == nil {
		return nil
	}
	r := *p.reflection
	r.Links, r.Discriminators = maps.Clone(r.Links), maps.Clone(r.Discriminators)
	maps.DeleteFunc(r.Links, func(link string, _ int) bool { return inputIsOff(link) })
	for _, s := range p.SIDs {
		if s.Peering != nil && !s.Peering.Drained && installed.Of(s).Primary {
			r.Discriminators[uint32(s.Label)] = true
		}
	}
	return &r
}
