// Package fib reads and programs the kernel's forwarding tables. It is given
// all that should exist and writes only the difference. It changes no route but
// its own, and it moves labels and steered prefixes to their backups by itself
// when a link fails, without waiting for the loop.
package fib

import (
	"net/netip"

	"epe-agent/internal/sr"
)

const (
	// Protocol marks the agent's labels and next hops. FRR has 11, 42 and 186 to 198.
	Protocol = 209
	// RouteProtocol is that of steered routes. It is "redirect", the one protocol
	// that zebra ignores. With any other, zebra would take its own route for the
	// prefix out of the kernel, and redistribute ours as a kernel route.
	RouteProtocol = 1
	// Metric is that of steered routes. FRR's is 20.
	Metric = 10
)

// A Kernel is Linux, or a model of it. The methods for labels, those for next
// hops, and the others may be called at the same time.
type Kernel interface {
	Links() (map[string]sr.Link, error)
	Match(sr.Target) (sr.Match, error)
	// Routes visits our steered routes, and with all set every other IP route too.
	Routes(all bool, visit func(IPRoute)) error
	// WriteRoutes and WriteLabels return the failures by index.
	WriteRoutes([]RouteOp) map[int]error

	// NextHops returns the next-hop objects whose IDs are in our block.
	NextHops() (map[NextHopID]NextHopObject, error)
	WriteNextHop(NextHopOp) error
	// GroupPackets returns what each member of a group has carried, or ErrNoGroupCounts.
	GroupPackets(NextHopID) (map[NextHopID]uint64, error)
	// GroupLimit returns the most routes that may point at one group.
	GroupLimit() int
	AddAnchorLink() error
	RemoveAnchorLink() error

	Labels() (map[sr.Label]sr.LabelEntry, error)
	// SRv6SIDs returns the routes in SIDTable. It is one of the methods for labels.
	SRv6SIDs() (map[netip.Addr]sr.LabelEntry, error)
	WriteLabels([]LabelOp) map[int]error

	// HasSRv6 is false if the kernel is known to lack it.
	HasSRv6() bool
	// Rules returns ours, without Announce.
	Rules() ([]Rule, error)
	WriteRule(Action, Rule) error
	// TunnelSource is the outer source address of SRv6 packets. It is not valid where the kernel chooses.
	TunnelSource() (netip.Addr, error)
	SetTunnelSource(netip.Addr) error

	// Setting and Set take a path under /proc/sys/net.
	Setting(path string) (int, error)
	Set(path string, value int) error
}

// An Action is what to do with a route.
type Action int

// Replace and Delete ignore whose an MPLS route is. Only Create is safe blind.
const (
	Create Action = iota
	Replace
	Delete
	// AddBeside creates an IP route though there is one with the same prefix and metric.
	AddBeside
)

// A LabelOp changes the route of one label or SRv6 SID.
type LabelOp struct {
	Action Action
	sr.SID
	Hops []sr.NextHop
}

// An IPRoute is a route in one of the kernel's IP tables.
type IPRoute struct {
	sr.Destination
	Protocol uint8
	Metric   uint32
	Group    NextHopID        // the next-hop object that it points at, or 0
	Hops     []sr.WeightedHop // only of a classic route
}

// Ours reports whether the route is one of the agent's steered routes.
func (r IPRoute) Ours() bool {
	return r.Metric == Metric && r.Protocol == RouteProtocol && r.Group.InBlock() || r.classic()
}

// classic reports whether it is a steered route in the form that releases before
// next-hop groups wrote, with its next hops in itself.
func (r IPRoute) classic() bool {
	return r.Metric == Metric && r.Protocol == Protocol && r.Group == 0 && r.VRF == sr.DefaultVRF
}

// A RouteOp changes one steered route. Delete takes only a route that points at
// Group, or a classic route if that is 0.
type RouteOp struct {
	Action      Action
	Destination sr.Destination
	Group       NextHopID
}

// A NextHopObject is one next hop, a blackhole, or a group of those.
type NextHopObject struct {
	Foreign   bool // it does not have our protocol
	IPv6      bool
	Hop       sr.NextHop
	Blackhole bool
	Members   []Member
}

// A Member is a next-hop object in a group, with a weight from 1 to 256.
type Member struct {
	ID     NextHopID
	Weight int
}

// A NextHopOp changes one next-hop object.
type NextHopOp struct {
	Action Action
	ID     NextHopID
	Object NextHopObject
	// Routes is how many routes the kernel may announce, or announce as deleted, because of it.
	Routes int
}
