package show

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// Narrow leaves in the report only what is about a label, a neighbor or a set.
func Narrow(r *status.Report, subject string) error {
	is := func(name string) bool {
		a, errA := netip.ParseAddr(name)
		b, errB := netip.ParseAddr(subject)
		return name == subject || errA == nil && errB == nil && (a == b || a.WithZone("") == b)
	}
	r.Peers = slices.DeleteFunc(r.Peers, func(p status.Peer) bool { return !is(p.Neighbor) })
	r.SIDs = slices.DeleteFunc(r.SIDs, func(sid status.SID) bool {
		ofPeer := slices.ContainsFunc(r.Peers, func(p status.Peer) bool { return slices.Contains(p.Labels, sid.Label) })
		return !ofPeer && text(sid.Label) != subject && !is(sid.SRv6SID.String()) && !is(sid.Peer) && !is(sid.Neighbor)
	})
	if len(r.Peers)+len(r.SIDs) == 0 {
		return fmt.Errorf("there is no label, neighbor or set %q; the views are sids, peers, controllers, policies and route ADDRESS", subject)
	}
	return nil
}

// NarrowPolicies leaves in the report only the policies with a colour and an
// endpoint, and the prefixes that ask for them. A zero value matches any.
func NarrowPolicies(r *status.Report, color sr.Color, endpoint netip.Addr) error {
	kept := map[string]bool{}
	r.Policies = slices.DeleteFunc(r.Policies, func(p status.Policy) bool {
		matches := (color == 0 || p.Color == color) && (!endpoint.IsValid() || p.Endpoint == endpoint)
		kept[policy.Key{Color: p.Color, Endpoint: p.Endpoint}.String()] = matches
		return !matches
	})
	r.Steering = slices.DeleteFunc(r.Steering, func(s status.Steering) bool {
		asks := (color == 0 || slices.Contains(s.Colors, color)) && (!endpoint.IsValid() || s.NextHop == endpoint)
		return !asks && !kept[s.Policy]
	})
	if len(r.Policies)+len(r.Steering) == 0 {
		return errors.New("no policy and no steered prefix matches --color and --endpoint")
	}
	return nil
}
