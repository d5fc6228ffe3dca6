package show

import (
	"fmt"
	"net/netip"
	"slices"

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
		return !ofPeer && text(sid.Label) != subject && !is(sid.Peer) && !is(sid.Neighbor)
	})
	if len(r.Peers)+len(r.SIDs) == 0 {
		return fmt.Errorf("there is no label, neighbor or set %q; the lists are sids, peers, controllers and policies", subject)
	}
	return nil
}
