package fib

import (
	"cmp"
	"encoding/binary"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

func family(a netip.Addr) uint8 {
	if a.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

func (m message) address(kind uint16, a netip.Addr) message {
	return m.attr(kind, func(m message) message {
		b := a.As16()
		return append(m, b[len(b)-a.BitLen()/8:]...)
	})
}

func (m message) labels(kind uint16, stack sr.Stack) message {
	return m.attr(kind, func(m message) message {
		for i := range stack.Len() {
			m = binary.BigEndian.AppendUint32(m, uint32(stack.At(i))<<12)
		}
		m[len(m)-2] |= 1 // bottom of stack
		return m
	})
}

// encap appends what an IP next hop puts on its packets.
func (m message) encap(typeAttr, valueAttr uint16, h sr.NextHop) message {
	if h.Encap != "" {
		return m.u16(typeAttr, unix.LWTUNNEL_ENCAP_SEG6).attr(valueAttr|unix.NLA_F_NESTED, func(m message) message { return m.seg6(h.Encap) })
	}
	if h.Push == "" {
		return m
	}
	return m.u16(typeAttr, unix.LWTUNNEL_ENCAP_MPLS).attr(valueAttr|unix.NLA_F_NESTED, func(m message) message {
		return m.labels(nl.MPLS_IPTUNNEL_DST, h.Push)
	})
}

// labelHop appends the gateway and labels of a next hop in an MPLS route.
func (m message) labelHop(h sr.NextHop) message {
	if h.Gateway.IsValid() {
		m = m.attr(unix.RTA_VIA, func(m message) message {
			return append(native.AppendUint16(m, uint16(family(h.Gateway))), h.Gateway.AsSlice()...)
		})
	}
	if h.Push != "" {
		m = m.labels(unix.RTA_NEWDST, h.Push)
	}
	return m
}

// labelHops appends the next hops of an MPLS route.
func (x *indexes) labelHops(m message, hops []sr.NextHop) (_ message, err error) {
	index := func(h sr.NextHop) uint32 {
		i, unknown := x.index(h.Link)
		err = cmp.Or(err, unknown)
		return i
	}
	switch {
	case len(hops) == 1:
		m = m.u32(unix.RTA_OIF, index(hops[0])).labelHop(hops[0])
	case len(hops) > 1:
		m = m.attr(unix.RTA_MULTIPATH, func(m message) message {
			for _, h := range hops {
				start := len(m)
				m = message(native.AppendUint32(append(m, 0, 0, 0, 0), index(h))).labelHop(h)
				native.PutUint16(m[start:], uint16(len(m)-start))
			}
			return m
		})
	}
	return m, err
}

func (a Action) header() (kind, flags uint16) {
	switch a {
	case Create:
		return unix.RTM_NEWROUTE, unix.NLM_F_CREATE | unix.NLM_F_EXCL
	case Replace:
		return unix.RTM_NEWROUTE, unix.NLM_F_CREATE | unix.NLM_F_REPLACE
	case AddBeside:
		return unix.RTM_NEWROUTE, unix.NLM_F_CREATE
	default:
		return unix.RTM_DELROUTE, 0
	}
}

func (x *indexes) labelMessage(m message, op LabelOp) (message, error) {
	if op.IsSRv6() {
		return x.sidMessage(m, op)
	}
	kind, flags := op.Action.header()
	m = m.start(kind, flags, unix.RtMsg{Family: unix.AF_MPLS, Dst_len: 20, Table: unix.RT_TABLE_MAIN, Protocol: Protocol, Type: unix.RTN_UNICAST})
	m = m.labels(unix.RTA_DST, sr.NewStack(op.Label))
	return x.labelHops(m, op.Hops)
}

func (x *indexes) routeMessage(m message, op RouteOp) (message, error) {
	prefix := op.Destination.Prefix
	r := unix.RtMsg{Family: family(prefix.Addr()), Dst_len: uint8(prefix.Bits()), Protocol: RouteProtocol, Type: unix.RTN_UNICAST}
	if op.Action == Delete {
		r.Scope, r.Type = unix.RT_SCOPE_NOWHERE, unix.RTN_UNSPEC // any
	}
	if op.Group == 0 {
		r.Protocol = Protocol
	}
	table, err := x.table(op.Destination.VRF)
	kind, flags := op.Action.header()
	m = m.start(kind, flags, r).u32(unix.RTA_TABLE, table).address(unix.RTA_DST, prefix.Addr()).u32(unix.RTA_PRIORITY, Metric)
	if op.Group != 0 {
		m = m.u32(rtaNextHopID, uint32(op.Group))
	}
	return m, err
}

// A route is a route message of any family.
type route struct {
	family, protocol, kind uint8
	table, metric          uint32
	label                  sr.Label
	prefix                 netip.Prefix
	nextHop                NextHopID
	hops                   []sr.WeightedHop
	count                  sr.Count // of an SRv6 SID
}

func (x *indexes) ipRoute(r route) IPRoute {
	return IPRoute{Destination: sr.Destination{VRF: x.vrf(r.table), Prefix: r.prefix}, Protocol: r.protocol, Metric: r.metric, Group: r.nextHop, Hops: r.hops}
}

func (r route) nextHops() []sr.NextHop {
	hops := make([]sr.NextHop, len(r.hops))
	for i, h := range r.hops {
		hops[i] = h.NextHop
	}
	return hops
}

// parseRoute reads a route message. Without indexes, it leaves out the next hops.
func parseRoute(body []byte, x *indexes) (r route) {
	if len(body) < unix.SizeofRtMsg {
		return r
	}
	r = route{family: body[0], table: uint32(body[4]), protocol: body[5], kind: body[7]}
	destination, data := netip.IPv4Unspecified(), body[unix.SizeofRtMsg:]
	if r.family == unix.AF_INET6 {
		destination = netip.IPv6Unspecified()
	}
	for kind, value := range attrs(data) {
		switch {
		case len(value) < 4:
		case kind == unix.RTA_DST && r.family == unix.AF_MPLS:
			r.label = parseStack(value).At(0)
		case kind == unix.RTA_DST:
			destination, _ = netip.AddrFromSlice(value)
		case kind == unix.RTA_PRIORITY:
			r.metric = native.Uint32(value)
		case kind == unix.RTA_TABLE:
			r.table = native.Uint32(value)
		case kind == rtaNextHopID:
			r.nextHop = NextHopID(native.Uint32(value))
		case x == nil || r.kind != unix.RTN_UNICAST:
		case kind == unix.RTA_OIF:
			r.hops = append(r.hops, sr.WeightedHop{NextHop: x.parseHop(native.Uint32(value), data), Weight: 1})
			r.count = parseCount(data)
		case kind == unix.RTA_MULTIPATH:
			for len(value) >= unix.SizeofRtNexthop {
				length := min(max(int(native.Uint16(value)), unix.SizeofRtNexthop), len(value))
				r.hops = append(r.hops, sr.WeightedHop{NextHop: x.parseHop(native.Uint32(value[4:]), value[unix.SizeofRtNexthop:length]), Weight: int(value[3]) + 1})
				r.count, value = r.count.Plus(parseCount(value[unix.SizeofRtNexthop:length])), value[length:]
			}
		}
	}
	r.prefix = netip.PrefixFrom(destination, int(body[1]))
	return r
}

func (x *indexes) parseHop(index uint32, data []byte) (h sr.NextHop) {
	h.Link = x.name(index)
	for kind, value := range attrs(data) {
		switch {
		case len(value) < 2:
		case kind == unix.RTA_GATEWAY:
			h.Gateway, _ = netip.AddrFromSlice(value)
		case kind == unix.RTA_VIA && native.Uint16(value) != unix.AF_PACKET:
			h.Gateway, _ = netip.AddrFromSlice(value[2:])
		case kind == unix.RTA_NEWDST:
			h.Push = parseStack(value)
		}
	}
	parseEncap(data, unix.RTA_ENCAP_TYPE, unix.RTA_ENCAP, &h)
	h.Gateway = h.Gateway.Unmap()
	return h
}

// findEncap returns the kind of encapsulation among a next hop's attributes, and its own attributes.
func findEncap(data []byte, typeAttr, valueAttr uint16) (encapType uint16, encap []byte) {
	for kind, value := range attrs(data) {
		if kind == valueAttr {
			encap = value
		} else if kind == typeAttr && len(value) >= 2 {
			encapType = native.Uint16(value)
		}
	}
	return encapType, encap
}

// parseEncap reads what an IP next hop puts on its packets.
func parseEncap(data []byte, typeAttr, valueAttr uint16, h *sr.NextHop) {
	encapType, encap := findEncap(data, typeAttr, valueAttr)
	for kind, value := range attrs(encap) {
		switch {
		case encapType == unix.LWTUNNEL_ENCAP_MPLS && kind == nl.MPLS_IPTUNNEL_DST:
			h.Push = parseStack(value)
		case encapType == unix.LWTUNNEL_ENCAP_SEG6 && kind == nl.SEG6_IPTUNNEL_SRH:
			h.Encap = parseSeg6(value)
		case encapType == unix.LWTUNNEL_ENCAP_SEG6_LOCAL && kind == nl.SEG6_LOCAL_SRH:
			if header, ok := sr.ParseSRH(value); ok {
				h.Encap = sr.NewEncap(false, header.SIDs...)
			}
		}
	}
}

func parseStack(value []byte) sr.Stack {
	labels := make([]sr.Label, 0, sr.MaxStack)
	for ; len(value) >= 4; value = value[4:] {
		labels = append(labels, sr.Label(binary.BigEndian.Uint32(value)>>12))
	}
	return sr.NewStack(labels...)
}
