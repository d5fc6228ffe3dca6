package fib

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"syscall"

	"epe-agent/internal/sr"
)

// A NextHopID names a next-hop object in the kernel.
type NextHopID uint32

// Our objects have IDs in one block. zebra takes an ID with bit 28 set for one
// of its EVPN next hops, and ignores it. It would adopt a lower one, and write
// it again or delete it as it saw fit.
const (
	firstGroupID  NextHopID = 0xD1000000
	firstMemberID NextHopID = 0xD2000000
	endOfIDs      NextHopID = 0xD3000000
)

// InBlock reports whether the ID is in the block that the agent uses.
func (id NextHopID) InBlock() bool { return firstGroupID <= id && id < endOfIDs }

// AnchorLink is the dummy device that anchors lead to.
const AnchorLink = "epe-anchor"

// A role is what a member is in its group for. The members that do not forward
// have fixed IDs, so that the next agent knows them again.
type role NextHopID

const (
	// An anchor keeps a group alive when a link's failure takes all its other
	// members. Without one, the kernel would delete the group and all its routes.
	// A clean stop deletes the anchors, so that plain routing takes over then.
	anchor role = iota
	// A dropAnchor is the anchor of a drop-upon-invalid policy, and outlives the agent.
	dropAnchor
	blackhole
	forwarder
)

func (r role) id(ipv6 bool) NextHopID {
	if ipv6 {
		return firstMemberID + NextHopID(2*r) + 1
	}
	return firstMemberID + NextHopID(2*r)
}

func (id NextHopID) role() role { return min(role(id-firstMemberID)/2, forwarder) }

// A memberKey is what makes two forwarding members the same.
type memberKey struct {
	hop  sr.NextHop
	ipv6 bool // the family of the object, which for IPv4 routes is that of its gateway
}

// members are the single next hops that our groups are made of. Groups share them.
type members struct {
	objects map[NextHopID]NextHopObject // those in the kernel
	byKey   map[memberKey]NextHopID
	last    NextHopID
	// noAnchor says why the anchor's device could not be made.
	noAnchor error
}

func (m *members) reset() {
	m.objects, m.byKey = map[NextHopID]NextHopObject{}, map[memberKey]NextHopID{}
}

func (m *members) record(id NextHopID, object NextHopObject) {
	if m.objects[id] = object; id.role() == forwarder && !object.Foreign {
		m.byKey[memberKey{object.Hop, object.IPv6}] = id
	}
}

// ensure returns the ID of a member, and makes it if the kernel does not have it.
func (m *members) ensure(k Kernel, r role, ipv6 bool, hop sr.NextHop) (NextHopID, error) {
	id, object := r.id(ipv6), NextHopObject{IPv6: ipv6, Blackhole: r == blackhole}
	if r == forwarder {
		object.Hop, object.IPv6 = hop, ipv6 || hop.Gateway.Is6()
		if id = m.byKey[memberKey{hop, object.IPv6}]; id == 0 {
			id = m.freeID()
		}
	}
	if had, exists := m.objects[id]; exists && !had.Foreign {
		return id, nil
	}
	if r == anchor || r == dropAnchor {
		if object.Hop.Link = AnchorLink; m.noAnchor == nil {
			m.noAnchor = k.AddAnchorLink()
		}
		if m.noAnchor != nil {
			return 0, m.noAnchor
		}
	}
	if err := k.WriteNextHop(NextHopOp{Action: Create, ID: id, Object: object}); err != nil {
		return 0, fmt.Errorf("the kernel refused the next hop %s: %w", object.Hop, err)
	}
	m.record(id, object)
	return id, nil
}

func (m *members) freeID() NextHopID {
	for {
		if m.last++; m.last < forwarder.id(false) || m.last >= endOfIDs {
			m.last = forwarder.id(false)
		}
		if _, taken := m.objects[m.last]; !taken {
			return m.last
		}
	}
}

func (m *members) remove(k Kernel, id NextHopID) error {
	object, exists := m.objects[id]
	if !exists || object.Foreign {
		return nil
	}
	if err := deleteNextHop(k, id, 0); err != nil {
		return err
	}
	delete(m.objects, id)
	if key := (memberKey{object.Hop, object.IPv6}); m.byKey[key] == id {
		delete(m.byKey, key)
	}
	return nil
}

func deleteNextHop(k Kernel, id NextHopID, routes int) error {
	if err := k.WriteNextHop(NextHopOp{Action: Delete, ID: id, Routes: routes}); err != nil && !errors.Is(err, syscall.ENOENT) {
		return fmt.Errorf("removing next hop %d: %w", id, err)
	}
	return nil
}

// forwarding returns those of a group's members that forward.
func (m *members) forwarding(of []Member) (hops []sr.WeightedHop) {
	for _, member := range of {
		if member.ID.role() == forwarder {
			hops = append(hops, sr.WeightedHop{NextHop: m.objects[member.ID].Hop, Weight: member.Weight})
		}
	}
	return hops
}

// A group shares its flows out over buckets. The anchor is listed last, with
// weight 1, and gets no bucket as long as the other weights total twice the
// number of buckets. So the heaviest member always has the highest weight.
const (
	buckets   = 128
	maxWeight = 2 * buckets
)

// weigh turns shares into the weights of a group's members.
func weigh(shares []sr.Share) []sr.WeightedHop {
	weights, most := map[sr.NextHop]float64{}, 0.0
	for _, s := range shares {
		for _, hop := range s.Hops {
			weights[hop] += s.Weight / float64(len(s.Hops))
			most = max(most, weights[hop])
		}
	}
	var hops []sr.WeightedHop
	for _, hop := range slices.SortedFunc(maps.Keys(weights), sr.NextHop.Compare) {
		hops = append(hops, sr.WeightedHop{NextHop: hop, Weight: int(max(1, math.Round(maxWeight*weights[hop]/most)))})
	}
	return hops
}
