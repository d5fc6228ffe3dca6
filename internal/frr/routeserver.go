package frr

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"epe-agent/internal/sr"
)

// A route server (RFC 7947) passes on its members' routes with their own next hops,
// and leaves its AS out of the path. To list a neighbor's routes, bgpd walks its
// whole table. So we start from its cache of next hops, and look at a few routes.
const (
	maxSamples     = 5    // next hops on each subnet
	maxSamplePaths = 5000 // bgpd lists every path of a next hop that it is asked about
)

var (
	// cachedNextHop matches the line of a next hop that is no neighbor, which would end in ", peer".
	cachedNextHop = regexp.MustCompile(`(?m)^ ([0-9a-f:.]+)\S* valid .*#paths (\d+)$`)
	cachedPath    = regexp.MustCompile(`(?m)^ +[12]/1 ([0-9a-f:.]+/\d+)`)
)

// A RouteServer is a neighbor that has sent a route as a route server would.
type RouteServer struct {
	Neighbor netip.Addr
	Prefix   netip.Prefix
	NextHop  netip.Addr
	FirstAS  sr.ASN
}

// RouteServers returns those of a VRF's neighbors on these subnets that look like
// route servers. The neighbors are given with their AS numbers.
func RouteServers(ctx context.Context, dir, vrf string, neighbors map[netip.Addr]sr.ASN, subnets []netip.Prefix) ([]RouteServer, error) {
	v, err := dial(ctx, Socket(dir, "bgpd"))
	if err != nil {
		return nil, err
	}
	defer v.close()
	return routeServers(v.ask, vrf, neighbors, subnets)
}

func routeServers(ask asker, vrf string, neighbors map[netip.Addr]sr.ASN, subnets []netip.Prefix) (found []RouteServer, err error) {
	show := "show bgp "
	if vrf != sr.DefaultVRF {
		show += "vrf " + vrf + " "
	}
	cache, err := query(ask, show+"nexthop", io.ReadAll)
	if err != nil {
		return nil, err
	}
	for _, nextHop := range sampleNextHops(string(cache), subnets) {
		detail, err := query(ask, fmt.Sprint(show, "nexthop ", nextHop), io.ReadAll)
		path := cachedPath.FindSubmatch(detail)
		if err != nil || path == nil { // its routes have just gone
			continue
		}
		prefix, _ := netip.ParsePrefix(string(path[1]))
		family := map[bool]string{true: "ipv4", false: "ipv6"}[prefix.Addr().Is4()]
		paths, _ := query(ask, fmt.Sprint(show, family, " unicast ", prefix, " json"), parsePaths) // likewise
		for _, p := range paths {
			from := parseAddress(p.Peer.Address)
			first, _, _ := strings.Cut(p.ASPath.Text, " ")
			firstAS, _ := sr.ParseASN(first)
			isNew := !slices.ContainsFunc(found, func(s RouteServer) bool { return s.Neighbor == from })
			asn, asked := neighbors[from]
			omitsOwnAS := firstAS != 0 && firstAS != asn
			keepsNextHop := len(p.NextHops) > 0 && parseAddress(p.NextHops[0].Address) == nextHop
			if asked && isNew && omitsOwnAS && keepsNextHop {
				found = append(found, RouteServer{from, prefix, nextHop, firstAS})
			}
		}
	}
	return found, nil
}

// sampleNextHops chooses, on each subnet, the next hops with the fewest paths.
func sampleNextHops(cache string, subnets []netip.Prefix) (samples []netip.Addr) {
	paths := map[netip.Addr]int{}
	var all []netip.Addr
	for _, line := range cachedNextHop.FindAllStringSubmatch(cache, -1) {
		if n, _ := strconv.Atoi(line[2]); n > 0 && n <= maxSamplePaths {
			address := parseAddress(line[1])
			all, paths[address] = append(all, address), n
		}
	}
	slices.SortStableFunc(all, func(a, b netip.Addr) int { return cmp.Compare(paths[a], paths[b]) })
	for _, subnet := range subnets {
		on := slices.DeleteFunc(slices.Clone(all), func(a netip.Addr) bool { return !subnet.Contains(a) })
		samples = append(samples, on[:min(len(on), maxSamples)]...)
	}
	return samples
}

// A routePath is the part of a path in "show bgp ipv4 unicast PREFIX json" that we read.
type routePath struct {
	ASPath struct {
		Text string `json:"string"`
	} `json:"aspath"`
	NextHops []struct {
		Address string `json:"ip"`
	} `json:"nexthops"`
	Peer struct {
		Address string `json:"peerId"`
	} `json:"peer"`
}

func parsePaths(reply io.Reader) ([]routePath, error) {
	var route struct{ Paths []routePath }
	err := json.NewDecoder(reply).Decode(&route)
	return route.Paths, err
}
