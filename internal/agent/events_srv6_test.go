package agent

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"epe-agent/internal/fib"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// srv6Configs go with the model's configurations, one each.
var srv6Configs = []string{
	`srv6 = { enable = true, locator = "fc00:b::/64" }`,
	`srv6 = { enable = true, locator = "fc00:b::/64", reduced = true, source = "2001:db8:1::1" }`,
	``,
	`srv6 = { enable = true, locator = "fc00:c::/64" }`,
}

// Lists begin in one of two routers' locators. Controllers steer a prefix that is
// shorter than both, and one that is longer than the second.
var (
	firstSIDs    = []netip.Addr{ip("fc00:1::1"), ip("fc00:2::1")}
	igp6Prefixes = []string{"fc00:1::/32", "fc00:2::/32", "fc00::/16", "::/0"}
	steerable6   = []string{"fc00::/24", "fc00:2::/48"}
)

// makeSRv6 turns a path into one of SRv6. The last SID tells the policies' routes apart.
func (w *world) makeSRv6(path *policy.CandidatePath) {
	for i := range path.Lists {
		path.Lists[i].Segments = []policy.Segment{
			{Type: 'B', SRv6: policy.SRv6SID{Address: pick(w, firstSIDs...)}},
			{Type: 'I', Local: ip("2001:db8::9"), SRv6: policy.SRv6SID{Address: ip(fmt.Sprint("fc00:9::", path.Color))}},
		}
	}
	if sid := pick(w, "", "", "fc00:b::300", "fc00:b::301", "fc00:c::300"); sid != "" {
		path.SRv6BindingSIDs = []policy.SRv6SID{{Address: ip(sid)}}
	}
}

// colourOf returns the colour of the policy that a next hop belongs to.
func colourOf(hop sr.NextHop) uint32 {
	switch {
	case hop.Encap != "":
		return uint32(hop.Encap.At(hop.Encap.Len() - 1).As16()[15])
	case hop.Push != "":
		return uint32(hop.Push.At(hop.Push.Len()-1)) - 7000
	}
	return 0
}

func srv6Event(w *world) any { return pick(w, srv6Events...)(w) }

var srv6Events = []func(w *world) any{
	flapIGP6, flapIGP6,
	func(w *world) any { return w.colour(netip.MustParsePrefix(pick(w, steerable6...))) },
	func(w *world) any { return w.colour(netip.MustParsePrefix(steerable6[0])) },
	func(w *world) any {
		if sids := slices.SortedFunc(maps.Keys(w.kernel.sids), netip.Addr.Compare); len(sids) > 0 {
			delete(w.kernel.sids, pick(w, sids...))
		}
		maps.DeleteFunc(w.kernel.rules, func(r fib.Rule, _ bool) bool { return r.Kind == fib.Admit })
		w.changed(fib.Labels | fib.Rules)
		w.forgetUnsaved()
		return "someone deletes an SRv6 SID, and the rules that lead to it"
	},
}

func flapIGP6(w *world) any {
	prefix := netip.MustParsePrefix(pick(w, igp6Prefixes...))
	added := !w.kernel.igp6[prefix]
	if w.kernel.igp6[prefix] = true; !added {
		delete(w.kernel.igp6, prefix)
	}
	w.kernel.checkNoRecursion()
	w.tell(func(f *fib.FIB) { f.RouteEvent(fib.IPRoute{Destination: sr.InDefaultVRF(prefix), Metric: 20}, added) })
	return fmt.Sprint("the IGP has ", prefix, ": ", added)
}

// checkSRv6 checks that what is reported as forwarding has a route of its own to
// its first SID, and that the binding SIDs are open to the core.
func (w *world) checkSRv6(r *status.Report) {
	for _, p := range r.Policies {
		for _, path := range p.Paths {
			for _, list := range path.Lists {
				if !path.Valid || len(list.NextHops) == 0 || len(list.NextHops[0].Encap) == 0 || warns(r, "wait up to") {
					continue
				}
				match := w.kernel.match(sr.Target{VRF: sr.DefaultVRF, Address: list.NextHops[0].Encap[0]})
				if match.Prefix.Bits() <= 0 || match.Ours || !w.kernel.links["core"].Up {
					w.violated("the list %v of policy %d is valid, and its first SID has the route %+v", list.Segments, p.Color, match)
				}
			}
		}
	}
	for sid := range w.kernel.sids {
		if locator := netip.PrefixFrom(sid, 64).Masked(); !w.kernel.rules[fib.Rule{Kind: fib.Admit, To: locator, Link: "core"}] && w.config.SRv6.Locator.Contains(sid) {
			w.violated("%s has a route, and the core has no way to it: %v", sid, w.kernel.rules)
		}
	}
}
