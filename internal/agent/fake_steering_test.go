package agent

import (
	"fmt"
	"maps"
	"slices"
	"syscall"

	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

// This file is the fake kernel's next-hop objects and steered routes.

func (k *fakeKernel) Routes(_ bool, visit func(fib.IPRoute)) error {
	for _, d := range slices.SortedFunc(maps.Keys(k.steered), sr.Destination.Compare) {
		for _, route := range k.steered[d] {
			if k.skips() {
				k.missed.Set(d, true)
			} else {
				visit(route)
			}
		}
	}
	return k.hazard()
}

func (k *fakeKernel) WriteRoutes(ops []fib.RouteOp) map[int]error {
	return each(k, ops, func(op fib.RouteOp) error {
		k.routeWrites++
		old := k.steered[op.Destination]
		route := fib.IPRoute{Destination: op.Destination, Protocol: fib.RouteProtocol, Metric: fib.Metric, Group: op.Group}
		_, hasGroup := k.nextHops[op.Group]
		at := slices.IndexFunc(old, func(r fib.IPRoute) bool { return r.Ours() && r.Group == op.Group })
		switch {
		case op.Group != 0 && !hasGroup:
			return syscall.EINVAL
		case op.Action == fib.Delete && at < 0:
			return syscall.ESRCH
		case op.Action == fib.Delete:
			k.setRoutes(op.Destination, slices.Delete(slices.Clone(old), at, at+1))
		case op.Action == fib.Create && len(old) > 0, op.Action == fib.AddBeside && at >= 0:
			return syscall.EEXIST
		case op.Action == fib.Replace && len(old) > 0:
			if !old[0].Ours() {
				k.violated("promise 5: another program's route to %s was replaced", op.Destination)
			}
			k.setRoutes(op.Destination, append([]fib.IPRoute{route}, old[1:]...))
		default:
			k.setRoutes(op.Destination, append([]fib.IPRoute{route}, old...))
		}
		return nil
	})
}

func (k *fakeKernel) setRoutes(d sr.Destination, routes []fib.IPRoute) {
	if k.steered[d] = routes; len(routes) == 0 {
		delete(k.steered, d)
	}
}

func (k *fakeKernel) NextHops() (map[fib.NextHopID]fib.NextHopObject, error) {
	return maps.Clone(k.nextHops), k.hazard()
}

func (k *fakeKernel) WriteNextHop(op fib.NextHopOp) error {
	return each(k, []fib.NextHopOp{op}, func(op fib.NextHopOp) error {
		_, exists := k.nextHops[op.ID]
		link := op.Object.Hop.Link
		switch {
		case exists == (op.Action == fib.Create):
			return map[bool]error{true: syscall.EEXIST, false: syscall.ENOENT}[exists]
		case op.Action == fib.Delete:
			k.deleteNextHop(op.ID)
			return nil
		case link != "" && link != fib.AnchorLink && !k.links[link].Up:
			return syscall.ENETDOWN
		}
		for _, m := range op.Object.Members {
			if member, known := k.nextHops[m.ID]; !known || member.Blackhole && len(op.Object.Members) > 1 {
				return syscall.EINVAL
			}
		}
		// The agent cannot count a route that a dump has missed. The real limit leaves a
		// quarter of the buffer free, and a real dump misses one route in thousands.
		if n := k.routesOf(op.ID); n-k.missedOf(op.ID) > k.groupLimit {
			k.violated("group %d is replaced with %d routes, which overflows zebra's socket", op.ID, n)
		}
		k.nextHops[op.ID] = op.Object
		return nil
	})[0]
}

func (k *fakeKernel) routesOf(id fib.NextHopID) (n int) {
	for _, routes := range k.steered {
		if routes[0].Group == id {
			n++
		}
	}
	return n
}

func (k *fakeKernel) missedOf(id fib.NextHopID) (n int) {
	for d := range k.missed.All {
		if routes := k.steered[d]; len(routes) > 0 && routes[0].Group == id {
			n++
		}
	}
	return n
}

// objects counts the next-hop objects. Groups in use that have the same members count as one.
func (k *fakeKernel) objects() int {
	distinct := map[string]bool{}
	for id, object := range k.nextHops {
		if k.routesOf(id) > 0 {
			distinct[fmt.Sprint(object.Members)] = true
		} else {
			distinct[fmt.Sprint(id)] = true
		}
	}
	return len(distinct)
}

// deleteNextHop takes an object out of its groups. A group goes with its last
// member, and routes go with their group.
func (k *fakeKernel) deleteNextHop(id fib.NextHopID) {
	delete(k.nextHops, id)
	for d, routes := range k.steered {
		k.setRoutes(d, slices.DeleteFunc(slices.Clone(routes), func(r fib.IPRoute) bool { return r.Group == id }))
	}
	for groupID, group := range k.nextHops {
		left := slices.DeleteFunc(slices.Clone(group.Members), func(m fib.Member) bool { return m.ID == id })
		if len(left) < len(group.Members) {
			if k.nextHops[groupID] = (fib.NextHopObject{Members: left}); len(left) == 0 {
				k.deleteNextHop(groupID)
			}
		}
	}
}

// loseCarrier deletes a link's next-hop objects.
func (k *fakeKernel) loseCarrier(link string) {
	for id, object := range k.nextHops {
		if object.Hop.Link == link {
			k.deleteNextHop(id)
		}
	}
}

func (*fakeKernel) GroupPackets(fib.NextHopID) (map[fib.NextHopID]uint64, error) {
	return nil, fib.ErrNoGroupCounts
}

func (k *fakeKernel) GroupLimit() int { return k.groupLimit }

func (*fakeKernel) AddAnchorLink() error    { return nil }
func (*fakeKernel) RemoveAnchorLink() error { return nil }

// forwarding returns the next hops that a prefix's packets take, and whether
// some of them are dropped. An anchor gets packets if the other weights are low.
func (k *fakeKernel) forwarding(d sr.Destination) (hops []sr.WeightedHop, drops bool) {
	route := k.steered[d][0]
	hops = route.Hops
	total, anchored := 0, false
	for _, m := range k.nextHops[route.Group].Members {
		if object := k.nextHops[m.ID]; object.Hop.Gateway.IsValid() {
			hops, total = append(hops, sr.WeightedHop{NextHop: object.Hop, Weight: m.Weight}), total+m.Weight
		} else {
			anchored = true
		}
	}
	isDead := func(h sr.WeightedHop) bool { return !k.links[h.Link].Up }
	return hops, len(hops) == 0 || anchored && total < 256 || slices.ContainsFunc(hops, isDead)
}

// steering describes what is done with each prefix, whatever the objects' IDs.
func (k *fakeKernel) steering() (text string) {
	for _, d := range slices.SortedFunc(maps.Keys(k.steered), sr.Destination.Compare) {
		hops, drops := k.forwarding(d)
		text += fmt.Sprint(d, " drops: ", drops)
		for _, hop := range hops {
			text += fmt.Sprint(", ", hop, " weight ", hop.Weight)
		}
		text += "\n"
	}
	return text
}

// downgrade turns the steered routes into those of the release before next-hop groups.
func (k *fakeKernel) downgrade() {
	for d, routes := range k.steered {
		if hops, _ := k.forwarding(d); len(hops) > 0 && hops[0].Encap != "" { // that release had no SRv6
			delete(k.steered, d)
		} else if routes[0].Ours() {
			k.steered[d] = []fib.IPRoute{{Destination: d, Protocol: fib.Protocol, Metric: fib.Metric, Hops: hops}}
		}
	}
	clear(k.nextHops)
}
