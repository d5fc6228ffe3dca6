package netns

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"epe-agent/internal/sr"
)

// An isisRouter is a node that runs IS-IS with segment routing.
type isisRouter struct {
	*Node
	srgb    sr.Label
	metrics map[string]int // by interface
	sids    []prefixSID    // the first has the router ID
}

// A prefixSID is a loopback address, with its index and FRR's word for its flags.
type prefixSID struct {
	prefix string
	index  sr.Label
	flag   string
}

func (r *isisRouter) loopbacks() (prefixes []string) {
	for _, sid := range r.sids {
		prefixes = append(prefixes, sid.prefix)
	}
	return prefixes
}

// startISIS starts isisd. It may make an LSP each second, because by default it
// would keep quiet about a failure for 30 seconds after its last one.
func (r *isisRouter) startISIS() {
	r.Helper()
	const both = " ip router isis core\n ipv6 router isis core\n"
	config := fmt.Sprintf(`router isis core
 lsp-gen-interval 1
 is-type level-2-only
 net 49.0001.0000.0000.%04d.00
 mpls-te on
 mpls-te router-address %s
 segment-routing global-block %d %d
 segment-routing on
`, r.sids[0].index, strings.TrimSuffix(r.sids[0].prefix, "/32"), r.srgb, r.srgb+7999)
	for _, sid := range r.sids {
		config += fmt.Sprintf(" segment-routing prefix %s index %d %s\n", sid.prefix, sid.index, sid.flag)
	}
	config += "exit\ninterface lo\n" + both + " isis passive\nexit\n"
	for _, link := range slices.Sorted(maps.Keys(r.metrics)) {
		config += fmt.Sprintf("interface %s\n%s isis network point-to-point\n isis hello-interval 1\n isis metric %d\nexit\n", link, both, r.metrics[link])
	}
	r.Write("isisd.conf", config)
	r.startConfigured("isisd")
}

// awaitSIDs waits until the kernel has a route for the SIDs of all other routers.
func (r *isisRouter) awaitSIDs(routers []*isisRouter) {
	r.Helper()
	var want []sr.Label
	for _, other := range routers {
		for _, sid := range other.sids {
			if other != r || sid.flag == "no-php-flag" {
				want = append(want, r.srgb+sid.index)
			}
		}
	}
	r.Until("IS-IS has given "+r.Name+" every SID", func() error {
		return r.Do(func() error {
			routes, err := netlink.RouteList(nil, netlink.FAMILY_MPLS)
			for _, label := range want {
				isLabel := func(route netlink.Route) bool { return route.MPLSDst != nil && *route.MPLSDst == int(label) }
				if err == nil && !slices.ContainsFunc(routes, isLabel) {
					err = fmt.Errorf("%d is not among %v", label, routes)
				}
			}
			return err
		})
	})
}

// AwaitRoute waits until the node sends packets for an address out of an interface.
func (n *Node) AwaitRoute(address, link string) {
	n.Helper()
	n.Until(fmt.Sprintf("%s routes %s out of %s", n.Name, address, link), func() error {
		return n.Do(func() error {
			want, err := net.InterfaceByName(link)
			if err != nil {
				return err
			}
			routes, err := netlink.RouteGet(net.ParseIP(address))
			if err == nil && routes[0].LinkIndex != want.Index {
				err = fmt.Errorf("its route is %v", routes[0])
			}
			return err
		})
	})
}
