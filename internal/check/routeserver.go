package check

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/frr"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// routeServers warns of the peers that have a SID, and look as if they forward nothing.
func (c *checker) routeServers(ctx context.Context, plan *epe.Plan) {
	neighbors, subnets := map[string]map[netip.Addr]sr.ASN{}, map[string][]netip.Prefix{}
	for _, peer := range plan.Peers {
		if hasSID := peer.Node != nil || len(peer.Sets)+len(peer.Adjacencies) > 0; !hasSID || peer.Exit || peer.Multihop {
			continue
		}
		if neighbors[peer.VRF] == nil {
			neighbors[peer.VRF] = map[netip.Addr]sr.ASN{}
		}
		neighbors[peer.VRF][peer.Address] = peer.ASN
		for _, a := range c.view.Links[peer.Live[0].Link].Addresses {
			if a.Subnet.Contains(peer.Address) && !slices.Contains(subnets[peer.VRF], a.Subnet) {
				subnets[peer.VRF] = append(subnets[peer.VRF], a.Subnet)
			}
		}
	}
	for _, vrf := range slices.Sorted(maps.Keys(neighbors)) {
		servers, err := frr.RouteServers(ctx, c.config.VtyDir, vrf, neighbors[vrf], subnets[vrf])
		if err != nil {
			c.problems.Add(problem.Warning(problem.FRR, "next hops in "+vrf, "bgpd does not list its next hops, so a route server would go unnoticed").Because(err))
		}
		for _, s := range servers {
			match := fmt.Sprintf("match = { address = %q }", s.Neighbor)
			if vrf != sr.DefaultVRF {
				match = fmt.Sprintf("match = { address = %q, vrf = %q }", s.Neighbor, vrf)
			}
			c.problems.Add(problem.Warning(problem.Configuration, s.Neighbor,
				"%s has a SID and looks like a route server, which forwards nothing: its route to %s has the next hop %s, and a path that starts with AS %d",
				s.Neighbor, s.Prefix, s.NextHop, s.FirstAS).
				WithRemedy("switch its SID off, and give each member that you want to choose an [[exit]]").
				WithFix("[[peer]]", match, "enable = false"))
		}
	}
}
