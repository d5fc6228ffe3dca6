package plan

import (
	"bytes"
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// SRv6Inputs are what the kernel says about SRv6. They are read only while that is enabled.
type SRv6Inputs struct {
	Supported bool
	// DropsIPv4 means that the router forwards IPv4 and not IPv6, and so would
	// drop the IPv4 packets that it has encapsulated.
	DropsIPv4 bool
	// Steered has the longest steered prefix that contains each first SID, if there is one.
	Steered map[netip.Addr]netip.Prefix
}

// srv6 tells selection of that dataplane.
func (h *headend) srv6() policy.SRv6 {
	settings := h.in.Config.SRv6
	if !settings.Enable {
		return policy.SRv6{}
	}
	s := policy.SRv6{Enable: true, Reduced: settings.Reduced, Source: settings.Source, WhyNoRoute: h.whyNoRoute}
	obstacle := func(what string) problem.Problem {
		s.Obstacle = what
		return problem.Fault(problem.Kernel, "srv6", "no SRv6 list is valid: %s", what)
	}
	switch {
	case !h.in.SRv6.Supported:
		h.Problems.Add(obstacle("the kernel has no SRv6").WithRemedy("run one that has IPv6 and CONFIG_IPV6_SEG6_LWTUNNEL"))
	case h.in.SRv6.DropsIPv4:
		h.Problems.Add(obstacle("IPv6 forwarding is off, so the kernel would drop the IPv4 packets that it encapsulates").
			WithRemedy("switch it on").WithFix("sysctl -w net.ipv6.conf.all.forwarding=1"))
	case !settings.Source.IsValid() && !h.hasOuterSource():
		h.Problems.Add(obstacle("this router has no IPv6 address for the outer header").WithRemedy("give its loopback one"))
	case settings.Source.IsValid() && !h.in.Kernel.HasAddress(settings.Source):
		h.Problems.Add(problem.Warning(problem.Configuration, "srv6.source",
			"srv6.source is %s, which is not an address of this router, so no sender hears that its packet was too big", settings.Source))
	}
	return s
}

// hasOuterSource reports whether the default VRF has an address that an outer IPv6 header can come from.
func (h *headend) hasOuterSource() bool {
	for _, link := range h.in.Kernel.Links {
		if inDefaultVRF(link) && slices.ContainsFunc(link.Addresses, func(a sr.Address) bool { return sr.CanBeSID(a.Local) }) {
			return true
		}
	}
	return false
}

func (p *planner) matchOf(sid netip.Addr) sr.Match {
	return p.in.Matches[sr.Target{VRF: sr.DefaultVRF, Address: sid}]
}

// isCaptured reports whether a steered prefix is the best route to a SID, or would
// be once it was written. To go by the kernel alone would not settle: a prefix
// that is steered into the list itself goes when the list becomes invalid.
func (p *planner) isCaptured(sid netip.Addr) bool {
	steered, match := p.in.SRv6.Steered[sid], p.matchOf(sid)
	return match.Ours || steered.IsValid() && steered.Bits() >= match.Prefix.Bits()
}

// routeSRv6 returns where a first SID leads from this router, over links that are up.
//
// The kernel looks the SID up again for itself, so the next hops do not choose the
// path. They make a list go down with its links, as one of labels does.
func (h *headend) routeSRv6(sid netip.Addr) []sr.Share {
	match := h.matchOf(sid)
	if match.Prefix.Bits() <= 0 || h.isCaptured(sid) || h.in.Config.SRv6.Locator.Contains(sid) {
		return nil
	}
	var hops []sr.NextHop
	for _, hop := range match.Hops {
		if link := h.in.Kernel.Links[hop.Link]; link.Up && !link.AddressOnly && !hop.Gateway.Is4() {
			hops = append(hops, sr.NextHop{Link: hop.Link, Gateway: cmp.Or(hop.Gateway, sid)})
		}
	}
	if len(hops) == 0 {
		return nil
	}
	slices.SortFunc(hops, sr.NextHop.Compare)
	return []sr.Share{{Weight: 1, Hops: slices.Compact(hops)}}
}

func (h *headend) whyNoRoute(sid netip.Addr) string {
	switch match := h.matchOf(sid); {
	case h.in.Config.SRv6.Locator.Contains(sid):
		return "is in this router's own locator, and so is only for packets from the core"
	case h.isCaptured(sid):
		return fmt.Sprintf("is in %s, a prefix that this router steers", cmp.Or(h.in.SRv6.Steered[sid], match.Prefix))
	case !match.Prefix.IsValid():
		return "has no route"
	case match.Prefix.Bits() == 0:
		return "has only the default route"
	case len(match.Hops) == 0:
		return "is one of this router's own SIDs or addresses"
	default:
		return fmt.Sprintf("has a route, %s, that leads to no IPv6 neighbor on a link that is up", match.Prefix)
	}
}

// outsideLocator says why an SRv6 SID cannot be a binding SID at this router (RFC 9256 §6.2).
func (h *headend) outsideLocator(sid netip.Addr) string {
	switch locator := h.in.Config.SRv6.Locator; {
	case !locator.IsValid():
		return "srv6.locator is not set"
	case !locator.Contains(sid):
		return "it is outside the locator " + locator.String()
	case h.in.Kernel.HasAddress(sid):
		return "it is an address of this router"
	}
	return ""
}

// A sentEncaps knows the packets that the policies encapsulate from those of other programs.
type sentEncaps struct {
	bySIDs map[sr.Encap]bool // by the SIDs in the Segment Routing Header
	bare   []netip.Addr      // the lists that have no such header
}

func listEncaps(policies []policy.Policy) sentEncaps {
	sent := sentEncaps{bySIDs: map[sr.Encap]bool{}}
	for i := range policies {
		for _, path := range policies[i].Paths {
			for _, list := range path.Verdicts {
				e := list.Encap
				if e == "" || sent.bySIDs[e.Full()] && !e.Reduced() {
					continue
				}
				if sent.bySIDs[e.Full()] = true; e.Reduced() && e.Len() == 1 {
					sent.bare = append(sent.bare, e.At(0))
				} else if e.Reduced() {
					sent.bySIDs[sr.NewEncap(false, e.SIDs()[1:]...)] = true
				}
			}
		}
	}
	return sent
}

// Encapsulates reports whether a packet has the SIDs of one of the policies' lists.
// Any goroutine may call it.
func (p *Plan) Encapsulates(packet sr.Encapsulated) bool {
	sent := p.encaps()
	if len(packet.SIDs) > 0 {
		return sent.bySIDs[sr.NewEncap(false, packet.SIDs...)]
	}
	return slices.ContainsFunc(sent.bare, func(sid netip.Addr) bool { return isShifted(sid, packet.Destination) })
}

// isShifted reports whether an address is a SID, or what is left of it after some
// of its compressed SIDs have been shifted out (RFC 9800 §4.1).
func isShifted(sid, address netip.Addr) bool {
	const leastBlock = 2 // bytes
	was, is := bytes.TrimRight(sid.AsSlice(), "\x00"), bytes.TrimRight(address.AsSlice(), "\x00")
	same := 0
	for same < min(len(was), len(is)) && was[same] == is[same] {
		same++
	}
	return sid == address || same >= leastBlock && bytes.HasSuffix(was, is[same:])
}
