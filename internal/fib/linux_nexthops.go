package fib

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"

	"epe-agent/internal/sr"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// From linux/nexthop.h and linux/rtnetlink.h, where x/sys lacks them.
const (
	rtaNextHopID = 30

	nhaResGroup          = 12
	nhaResGroupBuckets   = 1
	nhaResGroupIdleTimer = 2
	nhaResGroupUnbalance = 3
	groupTypeResilient   = 1

	nhaOpFlags         = 14
	nhaOpFlagDumpStats = 1
	nhaGroupStats      = 15
	nhaStatsEntryID    = 1
	nhaStatsEntryCount = 2

	sizeofNhmsg      = 8
	sizeofNexthopGrp = 8
)

func (m message) startNextHop(kind, flags uint16, family, protocol uint8, hopFlags uint32) message {
	return native.AppendUint32(append(m.header(kind, flags), family, 0, protocol, 0), hopFlags)
}

func (x *indexes) nextHopMessage(op NextHopOp) (m message, err error) {
	object, flags := op.Object, uint16(unix.NLM_F_CREATE|unix.NLM_F_EXCL)
	switch op.Action {
	case Delete:
		return m.startNextHop(unix.RTM_DELNEXTHOP, unix.NLM_F_ACK, 0, 0, 0).u32(unix.NHA_ID, uint32(op.ID)), nil
	case Replace: // never with NLM_F_CREATE: a group that is gone has lost its routes, and we must know
		flags = unix.NLM_F_REPLACE
	default:
	}
	start := func(family uint8, hopFlags uint32) message {
		return m.startNextHop(unix.RTM_NEWNEXTHOP, flags|unix.NLM_F_ACK, family, Protocol, hopFlags).u32(unix.NHA_ID, uint32(op.ID))
	}
	family := uint8(unix.AF_INET)
	if object.IPv6 {
		family = unix.AF_INET6
	}
	switch {
	case len(object.Members) > 0:
		return start(unix.AF_UNSPEC, 0).resilientGroup(object.Members), nil
	case object.Blackhole:
		return start(family, 0).attr(unix.NHA_BLACKHOLE, func(m message) message { return m }), nil
	}
	index, err := x.index(object.Hop.Link)
	gateway := object.Hop.Gateway
	if !gateway.IsValid() {
		return start(family, 0).u32(unix.NHA_OIF, index), err
	}
	if object.IPv6 { // an IPv6 next hop takes an IPv4 gateway in mapped form
		gateway = netip.AddrFrom16(gateway.As16())
	}
	// Onlink: the gateway is known to be on the link, though it may be of the other family or in a VRF.
	m = start(family, unix.RTNH_F_ONLINK).u32(unix.NHA_OIF, index).address(unix.NHA_GATEWAY, gateway)
	return m.encap(unix.NHA_ENCAP_TYPE, unix.NHA_ENCAP, object.Hop), err
}

// resilientGroup appends the members of a group. With both timers at zero, a
// change of weights applies at once.
func (m message) resilientGroup(members []Member) message {
	m = m.attr(unix.NHA_GROUP, func(m message) message {
		for _, member := range members {
			m = append(native.AppendUint32(m, uint32(member.ID)), uint8(member.Weight-1), 0, 0, 0)
		}
		return m
	})
	return m.u16(unix.NHA_GROUP_TYPE, groupTypeResilient).attr(nhaResGroup|unix.NLA_F_NESTED, func(m message) message {
		return m.u16(nhaResGroupBuckets, buckets).u32(nhaResGroupIdleTimer, 0).u32(nhaResGroupUnbalance, 0)
	})
}

// parseNextHop reads a next-hop message, with the packets of each member if it has them.
func parseNextHop(body []byte, x *indexes) (id NextHopID, object NextHopObject, packets map[NextHopID]uint64) {
	if len(body) < sizeofNhmsg {
		return 0, object, nil
	}
	object.IPv6, object.Foreign = body[0] == unix.AF_INET6, body[2] != Protocol
	data := body[sizeofNhmsg:]
	for kind, value := range attrs(data) {
		switch {
		case kind == unix.NHA_BLACKHOLE:
			object.Blackhole = true
		case len(value) < 4:
		case kind == unix.NHA_ID:
			id = NextHopID(native.Uint32(value))
		case kind == unix.NHA_OIF:
			object.Hop.Link = x.name(native.Uint32(value))
		case kind == unix.NHA_GATEWAY:
			gateway, _ := netip.AddrFromSlice(value)
			object.Hop.Gateway = gateway.Unmap()
		case kind == unix.NHA_GROUP:
			for ; len(value) >= sizeofNexthopGrp; value = value[sizeofNexthopGrp:] {
				object.Members = append(object.Members, Member{NextHopID(native.Uint32(value)), int(value[4]) + 1})
			}
		case kind == nhaGroupStats:
			packets = parseGroupStats(value)
		}
	}
	parseEncap(data, unix.NHA_ENCAP_TYPE, unix.NHA_ENCAP, &object.Hop)
	return id, object, packets
}

func parseGroupStats(data []byte) map[NextHopID]uint64 {
	packets := map[NextHopID]uint64{}
	for _, entry := range attrs(data) {
		var id NextHopID
		var count uint64
		for kind, value := range attrs(entry) {
			switch {
			case kind == nhaStatsEntryID && len(value) == 4:
				id = NextHopID(native.Uint32(value))
			case kind == nhaStatsEntryCount && len(value) == 4: // the kernel uses the least size that fits
				count = uint64(native.Uint32(value))
			case kind == nhaStatsEntryCount && len(value) == 8:
				count = native.Uint64(value)
			}
		}
		packets[id] = count
	}
	return packets
}

func getNextHop(id NextHopID) message {
	return message(nil).startNextHop(unix.RTM_GETNEXTHOP, unix.NLM_F_ACK, 0, 0, 0).u32(unix.NHA_ID, uint32(id))
}

// NextHops implements Kernel.
func (k *Linux) NextHops() (map[NextHopID]NextHopObject, error) {
	objects, x := map[NextHopID]NextHopObject{}, k.indexes.Load()
	err := k.nextHops.request(message(nil).startNextHop(unix.RTM_GETNEXTHOP, unix.NLM_F_DUMP, 0, 0, 0), func(body []byte) {
		if id, object, _ := parseNextHop(body, x); id.InBlock() {
			objects[id] = object
		}
	})
	if errors.Is(err, unix.EOPNOTSUPP) { // a kernel without next-hop objects can still be an egress
		err = nil
	}
	return objects, err
}

// WriteNextHop implements Kernel.
func (k *Linux) WriteNextHop(op NextHopOp) error {
	m, err := k.indexes.Load().nextHopMessage(op)
	if err != nil {
		return err
	}
	if !k.zebra.silent.Load() {
		if op.Routes >= eventsPerLook {
			k.convergence.await()
		}
		k.listeners.makeRoom(op.Routes, max(maxQueued, int(k.zebra.room.Load())-op.Routes*eventSize))
	}
	return k.nextHops.request(m, nil)
}

// GroupPackets implements Kernel.
func (k *Linux) GroupPackets(id NextHopID) (packets map[NextHopID]uint64, err error) {
	err = k.nextHops.request(getNextHop(id).u32(nhaOpFlags, nhaOpFlagDumpStats), func(body []byte) {
		_, _, packets = parseNextHop(body, k.indexes.Load())
	})
	if errors.Is(err, unix.EINVAL) {
		err = ErrNoGroupCounts
	}
	return packets, err
}

// resolve returns the next hops behind an ID. With net.ipv4.nexthop_compat_mode
// at 0, the ID is all that the kernel says of a route's next hops.
func (k *Linux) resolve(id NextHopID) (hops []sr.WeightedHop, err error) {
	var object NextHopObject
	err = k.routes.request(getNextHop(id), func(body []byte) {
		if !isLocalSID(body[sizeofNhmsg:], unix.NHA_ENCAP_TYPE) {
			_, object, _ = parseNextHop(body, k.indexes.Load())
		}
	})
	if errors.Is(err, unix.ENOENT) { // it has just been deleted, and an event will say so
		return nil, nil
	}
	if object.Hop.Link != "" {
		hops = append(hops, sr.WeightedHop{NextHop: object.Hop, Weight: 1})
	}
	for i := 0; err == nil && i < len(object.Members); i++ {
		var member []sr.WeightedHop
		member, err = k.resolve(object.Members[i].ID)
		hops = append(hops, member...)
	}
	return hops, err
}

// AddAnchorLink implements Kernel.
func (k *Linux) AddAnchorLink() error {
	k.handleMu.Lock()
	defer k.handleMu.Unlock()
	err := k.handle.LinkAdd(&netlink.Dummy{LinkAttrs: netlink.LinkAttrs{Name: AnchorLink}})
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("making the dummy device %s: %w", AnchorLink, err)
	}
	link, err := k.handle.LinkByName(AnchorLink)
	if err != nil {
		return err
	}
	if link.Type() != "dummy" {
		return fmt.Errorf("the device %s is another program's", AnchorLink)
	}
	// It needs IPv6, and no address. A kernel without IPv6 has neither setting.
	_, _ = k.Set("ipv6/conf/"+AnchorLink+"/addr_gen_mode", 1), k.Set("ipv6/conf/"+AnchorLink+"/disable_ipv6", 0)
	k.indexes.Store(k.indexes.Load().with(AnchorLink, link.Attrs().Index))
	return k.handle.LinkSetUp(link)
}

// RemoveAnchorLink implements Kernel.
func (k *Linux) RemoveAnchorLink() error {
	k.handleMu.Lock()
	defer k.handleMu.Unlock()
	link, err := k.handle.LinkByName(AnchorLink)
	if errors.As(err, &netlink.LinkNotFoundError{}) || err == nil && link.Type() != "dummy" {
		return nil
	} else if err != nil {
		return err
	}
	return k.handle.LinkDel(link)
}
