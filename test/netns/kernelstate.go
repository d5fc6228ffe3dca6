package netns

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// kernelState is a node's links, tc filters and programs, addresses, routes, rules and next-hop
// objects, without those that the kernel and FRR look after.
type kernelState struct {
	links []netlink.Link
	facts []string
}

func (n *Node) kernelState() (s kernelState) {
	n.Helper()
	n.Must(n.Do(func() error { return errors.Join(s.readLinks(), s.readAddresses(), s.readRoutes(), s.readRules()) }))
	for line := range strings.Lines(n.Run("ip", "nexthop")) { // the netlink package cannot read them
		if !strings.Contains(line, "proto zebra") {
			s.add("the next hop %s", strings.TrimSpace(line))
		}
	}
	return s
}

func (s *kernelState) add(format string, args ...any) {
	s.facts = append(s.facts, fmt.Sprintf(format, args...))
}

func (s *kernelState) readLinks() (err error) {
	s.links, err = netlink.LinkList()
	for _, link := range s.links {
		a := link.Attrs()
		s.add("the link %s, number %d, with master %d", a.Name, a.Index, a.MasterIndex)
		if programs := TCXPrograms(a.Index); len(programs) > 0 {
			s.add("the tcx programs %v on %s", programs, a.Name)
		}
		for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
			filters, errFilters := netlink.FilterList(link, parent)
			for _, filter := range filters {
				s.add("the %s filter %s on %s", filter.Type(), filter.Attrs(), a.Name)
			}
			err = errors.Join(err, errFilters)
		}
	}
	return err
}

func (s *kernelState) readAddresses() error {
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	for _, address := range addresses {
		if address.IP.IsGlobalUnicast() {
			s.add("the address %s on link %d", address.IPNet, address.LinkIndex)
		}
	}
	return err
}

func (s *kernelState) readRoutes() error {
	routes, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
	automatic := []netlink.RouteProtocol{unix.RTPROT_KERNEL, unix.RTPROT_ZEBRA, unix.RTPROT_ISIS, unix.RTPROT_BGP}
	for _, route := range routes {
		switch {
		case slices.Contains(automatic, route.Protocol):
		case route.MPLSDst != nil: // String would print the pointer
			s.add("the route of label %d", *route.MPLSDst)
		default:
			route.Flags = 0 // a link that has just come back may have no carrier yet
			s.add("the route %s", route)
		}
	}
	return err
}

func (s *kernelState) readRules() error {
	rules, err := netlink.RuleList(netlink.FAMILY_ALL)
	for _, rule := range rules {
		s.add("the rule %s in family %d", rule, rule.Family)
	}
	return err
}

// difference describes one way in which a later state differs, if there is any.
func (s kernelState) difference(later kernelState) string {
	for _, fact := range later.facts {
		if !slices.Contains(s.facts, fact) {
			return "has gained " + fact
		}
	}
	for _, fact := range s.facts {
		if !slices.Contains(later.facts, fact) {
			return "has lost " + fact
		}
	}
	return ""
}
