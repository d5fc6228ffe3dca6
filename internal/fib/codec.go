package fib

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// indexes translates between links' names and the kernel's indexes.
type indexes struct {
	byName  map[string]int
	byIndex map[int]string
}

func family(a netip.Addr) uint8 {
	if a.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

func (m message) address(kind uint16, a netip.Addr) message {
	return m.attr(kind, func(m message) message { return append(m, a.AsSlice()...) })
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

// hop appends the gateway and labels of a next hop in a route of some family.
func (m message) hop(of uint8, h sr.NextHop) message {
	switch {
	case !h.Gateway.IsValid():
	case of == unix.AF_INET6: // has no RTA_VIA, but takes an IPv4 gateway in mapped form
		m = m.address(unix.RTA_GATEWAY, netip.AddrFrom16(h.Gateway.As16()))
	case of == family(h.Gateway):
		m = m.address(unix.RTA_GATEWAY, h.Gateway)
	default:
		m = m.attr(unix.RTA_VIA, func(m message) message {
			return append(native.AppendUint16(m, uint16(family(h.Gateway))), h.Gateway.AsSlice()...)
		})
	}
	switch {
	case h.Push == "":
		return m
	case of == unix.AF_MPLS:
		return m.labels(unix.RTA_NEWDST, h.Push)
	default:
		m = m.attr(unix.RTA_ENCAP_TYPE, func(m message) message { return native.AppendUint16(m, unix.LWTUNNEL_ENCAP_MPLS) })
		return m.attr(unix.RTA_ENCAP|unix.NLA_F_NESTED, func(m message) message { return m.labels(nl.MPLS_IPTUNNEL_DST, h.Push) })
	}
}

// hops appends n next hops.
func (x *indexes) hops(m message, of, flags uint8, n int, at func(int) WeightedHop) (_ message, err error) {
	index := func(h WeightedHop) uint32 {
		i, known := x.byName[h.Link]
		if !known {
			err = fmt.Errorf("there is no link %s", h.Link)
		}
		return uint32(i)
	}
	switch {
	case n == 1:
		m = m.u32(unix.RTA_OIF, index(at(0))).hop(of, at(0).NextHop)
	case n > 1:
		m = m.attr(unix.RTA_MULTIPATH, func(m message) message {
			for i := range n {
				start, h := len(m), at(i)
				m = message(native.AppendUint32(append(m, 0, 0, flags, uint8(h.Weight-1)), index(h))).hop(of, h.NextHop)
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
	default:
		return unix.RTM_DELROUTE, 0
	}
}

func (x *indexes) labelMessage(m message, op LabelOp) (message, error) {
	kind, flags := op.Action.header()
	m = m.start(kind, flags, unix.RtMsg{Family: unix.AF_MPLS, Dst_len: 20, Table: unix.RT_TABLE_MAIN, Protocol: Protocol, Type: unix.RTN_UNICAST})
	m = m.labels(unix.RTA_DST, sr.NewStack(op.Label))
	return x.hops(m, unix.AF_MPLS, 0, len(op.Hops), func(i int) WeightedHop { return WeightedHop{op.Hops[i], 1} })
}

func (x *indexes) prefixMessage(m message, op PrefixOp) (message, error) {
	r := unix.RtMsg{Family: family(op.Prefix.Addr()), Dst_len: uint8(op.Prefix.Bits()), Table: unix.RT_TABLE_MAIN, Protocol: Protocol}
	switch {
	case op.Action == Delete:
		r.Scope = unix.RT_SCOPE_NOWHERE // any
	case len(op.Route) == 0:
		r.Type = unix.RTN_BLACKHOLE
	case len(op.Route) == 1:
		r.Type, r.Flags = unix.RTN_UNICAST, unix.RTNH_F_ONLINK
	default:
		r.Type = unix.RTN_UNICAST
	}
	kind, flags := op.Action.header()
	m = m.start(kind, flags, r).address(unix.RTA_DST, op.Prefix.Addr()).u32(unix.RTA_PRIORITY, Metric)
	// Onlink: the gateway is known to be on the link, though it may be of the other family or in a VRF.
	return x.hops(m, r.Family, unix.RTNH_F_ONLINK, len(op.Route), func(i int) WeightedHop { return op.Route[i] })
}

// A route is a route message of any family.
type route struct {
	family, table, protocol, kind uint8
	metric                        uint32
	label                         sr.Label
	prefix                        netip.Prefix
	hops                          []WeightedHop
}

func (r route) ours() bool {
	return r.protocol == Protocol && r.table == unix.RT_TABLE_MAIN && r.metric == Metric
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
	r = route{family: body[0], table: body[4], protocol: body[5], kind: body[7]}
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
		case x == nil || r.kind != unix.RTN_UNICAST:
		case kind == unix.RTA_OIF:
			r.hops = append(r.hops, WeightedHop{x.parseHop(native.Uint32(value), data), 1})
		case kind == unix.RTA_MULTIPATH:
			for len(value) >= unix.SizeofRtNexthop {
				length := min(max(int(native.Uint16(value)), unix.SizeofRtNexthop), len(value))
				r.hops = append(r.hops, WeightedHop{x.parseHop(native.Uint32(value[4:]), value[unix.SizeofRtNexthop:length]), int(value[3]) + 1})
				value = value[length:]
			}
		}
	}
	r.prefix = netip.PrefixFrom(destination, int(body[1]))
	return r
}

func (x *indexes) parseHop(index uint32, data []byte) (h sr.NextHop) {
	if h.Link = x.byIndex[int(index)]; h.Link == "" {
		h.Link = fmt.Sprint("#", index)
	}
	var encap []byte
	mpls := false
	for kind, value := range attrs(data) {
		switch {
		case len(value) < 2:
		case kind == unix.RTA_GATEWAY:
			h.Gateway, _ = netip.AddrFromSlice(value)
		case kind == unix.RTA_VIA && native.Uint16(value) != unix.AF_PACKET:
			h.Gateway, _ = netip.AddrFromSlice(value[2:])
		case kind == unix.RTA_NEWDST:
			h.Push = parseStack(value)
		case kind == unix.RTA_ENCAP:
			encap = value
		case kind == unix.RTA_ENCAP_TYPE:
			mpls = native.Uint16(value) == unix.LWTUNNEL_ENCAP_MPLS
		}
	}
	for kind, value := range attrs(encap) {
		if mpls && kind == nl.MPLS_IPTUNNEL_DST {
			h.Push = parseStack(value)
		}
	}
	h.Gateway = h.Gateway.Unmap()
	return h
}

func parseStack(value []byte) sr.Stack {
	labels := make([]sr.Label, 0, sr.MaxStack)
	for ; len(value) >= 4; value = value[4:] {
		labels = append(labels, sr.Label(binary.BigEndian.Uint32(value)>>12))
	}
	return sr.NewStack(labels...)
}
