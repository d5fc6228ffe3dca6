package fib

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// From linux/seg6_iptunnel.h, linux/seg6_local.h and linux/seg6_genl.h, where the libraries lack them.
const (
	seg6ModeEncapRed = 3

	seg6LocalCounters   = 10
	seg6LocalCntPackets = 2
	seg6LocalCntBytes   = 3
	seg6LocalCntErrors  = 4

	seg6SetTunnelSource = 3
	seg6GetTunnelSource = 4
	seg6AttrAddress     = 1
)

// locatorMetric is that of the locator's route. zebra reads the top byte as a
// distance of 2, so it prefers a static route to ours, and ours to the IGP's.
const locatorMetric = 2 << 24

// seg6 appends the attributes of "encap seg6". The kernel takes the whole header, and reduces it itself.
func (m message) seg6(e sr.Encap) message {
	mode := uint32(nl.SEG6_IPTUN_MODE_ENCAP)
	if e.Reduced() {
		mode = seg6ModeEncapRed
	}
	return m.attr(nl.SEG6_IPTUNNEL_SRH, func(m message) message { return e.Full().AppendSRH(native.AppendUint32(m, mode), 0) })
}

func parseSeg6(value []byte) sr.Encap {
	if len(value) < 4 {
		return ""
	}
	mode := native.Uint32(value)
	if h, ok := sr.ParseSRH(value[4:]); ok && (mode == nl.SEG6_IPTUN_MODE_ENCAP || mode == seg6ModeEncapRed) {
		return sr.NewEncap(mode == seg6ModeEncapRed, h.SIDs...)
	}
	return ""
}

// endB6Encaps appends the attributes of "encap seg6local action End.B6.Encaps", with counters.
func (m message) endB6Encaps(e sr.Encap) message {
	m = m.u32(nl.SEG6_LOCAL_ACTION, nl.SEG6_LOCAL_ACTION_END_B6_ENCAPS)
	m = m.attr(nl.SEG6_LOCAL_SRH, func(m message) message { return e.AppendSRH(m, 0) })
	return m.attr(seg6LocalCounters|unix.NLA_F_NESTED, func(m message) message {
		for _, counter := range []uint16{seg6LocalCntPackets, seg6LocalCntBytes, seg6LocalCntErrors} {
			m = m.attr(counter, func(m message) message { return native.AppendUint64(m, 0) })
		}
		return m
	})
}

// parseCount reads the counters among the attributes of a next hop, if it is a local SID's.
func parseCount(data []byte) (count sr.Count) {
	encapType, encap := findEncap(data, unix.RTA_ENCAP_TYPE, unix.RTA_ENCAP)
	for kind, counters := range attrs(encap) {
		if encapType != unix.LWTUNNEL_ENCAP_SEG6_LOCAL || kind != seg6LocalCounters {
			continue
		}
		for counter, value := range attrs(counters) {
			if len(value) == 8 && counter == seg6LocalCntPackets {
				count.Packets = native.Uint64(value)
			} else if len(value) == 8 && counter == seg6LocalCntBytes {
				count.Bytes = native.Uint64(value)
			}
		}
	}
	return count
}

// sidMessage changes the route of an SRv6 binding SID. An IPv6 route has real
// weights, so a next hop that has several slots in a row is written once.
func (x *indexes) sidMessage(m message, op LabelOp) (_ message, err error) {
	kind, flags := op.Action.header()
	m = m.start(kind, flags, unix.RtMsg{Family: unix.AF_INET6, Dst_len: 128, Protocol: Protocol, Type: unix.RTN_UNICAST})
	if m = m.u32(unix.RTA_TABLE, SIDTable).address(unix.RTA_DST, op.IPv6); len(op.Hops) == 0 {
		return m, nil
	}
	m = m.attr(unix.RTA_MULTIPATH, func(m message) message {
		for _, hop := range sr.CountSlots(op.Hops) {
			index, unknown := x.index(hop.Link)
			start := len(m)
			m = message(native.AppendUint32(append(m, 0, 0, unix.RTNH_F_ONLINK, uint8(hop.Weight-1)), index)).address(unix.RTA_GATEWAY, hop.Gateway)
			m = m.u16(unix.RTA_ENCAP_TYPE, unix.LWTUNNEL_ENCAP_SEG6_LOCAL)
			m = m.attr(unix.RTA_ENCAP|unix.NLA_F_NESTED, func(m message) message { return m.endB6Encaps(hop.Encap) })
			native.PutUint16(m[start:], uint16(len(m)-start))
			err = cmp.Or(err, unknown)
		}
		return m
	})
	return m, err
}

// slots is the opposite of what sidMessage does with next hops.
func (r route) slots() (hops []sr.NextHop) {
	for _, hop := range r.hops {
		hops = append(hops, slices.Repeat([]sr.NextHop{hop.NextHop}, hop.Weight)...)
	}
	slices.SortFunc(hops, sr.NextHop.Compare)
	return hops
}

// lacksIPv6 reports whether the kernel has no IPv6. Asked for a family that it lacks, it dumps all the others.
func (k *Linux) lacksIPv6() bool {
	_, err := k.Setting(ipv6Forwarding)
	return errors.Is(err, fs.ErrNotExist)
}

// SRv6SIDs implements Kernel.
func (k *Linux) SRv6SIDs() (map[netip.Addr]sr.LabelEntry, error) {
	entries, x := map[netip.Addr]sr.LabelEntry{}, k.indexes.Load()
	if k.lacksIPv6() {
		return entries, nil
	}
	m := message(nil).start(unix.RTM_GETROUTE, unix.NLM_F_DUMP, unix.RtMsg{Family: unix.AF_INET6}).u32(unix.RTA_TABLE, SIDTable)
	err := k.labels.request(m, func(body []byte) {
		if r := parseRoute(body, x); r.table == SIDTable && r.prefix.IsSingleIP() {
			entries[r.prefix.Addr()] = sr.LabelEntry{Protocol: r.protocol, Hops: r.slots(), Count: r.count}
		}
	})
	if errors.Is(err, unix.ENOENT) { // the table comes with its first route
		err = nil
	}
	return entries, err
}

// HasSRv6 implements Kernel. It asks to delete a route that we never make: the
// kernel checks the kind of encapsulation before it looks for the route.
func (k *Linux) HasSRv6() bool {
	if k.hasSRv6 == nil {
		m := message(nil).start(unix.RTM_DELROUTE, unix.NLM_F_ACK, unix.RtMsg{Family: unix.AF_INET6, Dst_len: 128, Protocol: Protocol})
		m = m.u32(unix.RTA_TABLE, SIDTable).address(unix.RTA_DST, netip.IPv6Unspecified()).u16(unix.RTA_ENCAP_TYPE, unix.LWTUNNEL_ENCAP_SEG6)
		k.hasSRv6 = new(!errors.Is(k.routes.request(m, nil), unix.EOPNOTSUPP))
	}
	return *k.hasSRv6
}

// ruleMessage changes a rule. Its header is laid out as a route's, with the action in place of the type.
func ruleMessage(action Action, rule Rule) message {
	kind, flags := action.header()
	header := unix.RtMsg{Family: unix.AF_INET6, Dst_len: uint8(rule.To.Bits()), Type: unix.FR_ACT_UNREACHABLE}
	if rule.Kind == Announce {
		header.Table, header.Protocol, header.Type = unix.RT_TABLE_MAIN, Protocol, unix.RTN_UNREACHABLE
		return message(nil).start(kind, flags|unix.NLM_F_ACK, header).address(unix.RTA_DST, rule.To.Addr()).u32(unix.RTA_PRIORITY, locatorMetric)
	}
	if kind = unix.RTM_NEWRULE; action == Delete {
		kind = unix.RTM_DELRULE
	}
	if rule.Kind == Admit || rule.Kind == Skip {
		header.Type = unix.FR_ACT_TO_TBL
	}
	m := message(nil).start(kind, flags|unix.NLM_F_ACK, header).address(unix.FRA_DST, rule.To.Addr()).u32(unix.FRA_PRIORITY, uint32(rule.Kind))
	m = m.attr(unix.FRA_PROTOCOL, func(m message) message { return append(m, Protocol) })
	switch rule.Kind {
	case Admit:
		return m.u32(unix.FRA_TABLE, SIDTable).attr(unix.FRA_IIFNAME, func(m message) message { return append(append(m, rule.Link...), 0) })
	case Skip:
		return m.u32(unix.FRA_TABLE, unix.RT_TABLE_MAIN).u32(unix.FRA_SUPPRESS_PREFIXLEN, uint32(rule.LongerThan))
	default:
		return m
	}
}

func parseRule(body []byte) (rule Rule, ours bool) {
	if len(body) < unix.SizeofRtMsg || body[0] != unix.AF_INET6 {
		return rule, false
	}
	for kind, value := range attrs(body[unix.SizeofRtMsg:]) {
		switch {
		case kind == unix.FRA_PROTOCOL && len(value) > 0:
			ours = value[0] == Protocol
		case kind == unix.FRA_IIFNAME:
			rule.Link = unix.ByteSliceToString(value)
		case kind == unix.FRA_DST && len(value) == 16:
			rule.To = netip.PrefixFrom(netip.AddrFrom16([16]byte(value)), int(body[1]))
		case kind == unix.FRA_PRIORITY && len(value) == 4:
			rule.Kind = RuleKind(native.Uint32(value))
		case kind == unix.FRA_SUPPRESS_PREFIXLEN && len(value) == 4:
			rule.LongerThan = max(int(int32(native.Uint32(value))), 0) // it is -1 on the other kinds
		}
	}
	return rule, ours && Admit <= rule.Kind && rule.Kind <= Stop && rule.To.IsValid()
}

// Rules implements Kernel.
func (k *Linux) Rules() (all []Rule, err error) {
	err = k.routes.request(message(nil).start(unix.RTM_GETRULE, unix.NLM_F_DUMP, unix.RtMsg{Family: unix.AF_INET6}), func(body []byte) {
		if rule, ours := parseRule(body); ours {
			all = append(all, rule)
		}
	})
	if errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP) { // MPLS needs no IPv6 rules
		err = nil
	}
	return all, err
}

// WriteRule implements Kernel.
func (k *Linux) WriteRule(action Action, rule Rule) error {
	return k.routes.request(ruleMessage(action, rule), nil)
}

func seg6Command(command uint8, address netip.Addr) ([][]byte, error) {
	family, err := netlink.GenlFamilyGet("SEG6")
	if err != nil {
		return nil, fmt.Errorf("finding the kernel's SEG6 commands: %w", err)
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	request.AddRawData([]byte{command, 1, 0, 0}) // struct genlmsghdr
	if address.IsValid() {
		request.Flags |= unix.NLM_F_ACK
		request.AddRawData(message(nil).address(seg6AttrAddress, address))
	}
	return request.Execute(unix.NETLINK_GENERIC, 0)
}

// TunnelSource implements Kernel.
func (*Linux) TunnelSource() (source netip.Addr, err error) {
	replies, err := seg6Command(seg6GetTunnelSource, netip.Addr{})
	for _, reply := range replies {
		for kind, value := range attrs(reply[min(nl.SizeofGenlmsg, len(reply)):]) {
			if address, _ := netip.AddrFromSlice(value); kind == seg6AttrAddress && !address.IsUnspecified() {
				source = address
			}
		}
	}
	return source, err
}

// SetTunnelSource implements Kernel.
func (*Linux) SetTunnelSource(source netip.Addr) error {
	_, err := seg6Command(seg6SetTunnelSource, cmp.Or(source, netip.IPv6Unspecified()))
	return err
}

// isLocalSID reports whether the attributes of a route or a next hop are those of an SRv6 SID.
func isLocalSID(data []byte, typeAttr uint16) bool {
	encapType, _ := findEncap(data, typeAttr, unix.RTA_UNSPEC)
	return encapType == unix.LWTUNNEL_ENCAP_SEG6_LOCAL
}

// IsLocalSID reports whether an address is an SRv6 SID of this router's, whichever
// program has made it. It may be called from any goroutine.
func IsLocalSID(address netip.Addr) (local bool) {
	s, err := openSocket()
	if err != nil {
		return false
	}
	defer func() { _ = s.close() }()
	var id NextHopID
	m := message(nil).start(unix.RTM_GETROUTE, unix.NLM_F_ACK, unix.RtMsg{Family: unix.AF_INET6, Dst_len: 128, Flags: unix.RTM_F_FIB_MATCH})
	_ = s.request(m.address(unix.RTA_DST, address), func(body []byte) { // an error says that there is no route
		local, id = isLocalSID(body[unix.SizeofRtMsg:], unix.RTA_ENCAP_TYPE), parseRoute(body, nil).nextHop
	})
	if !local && id != 0 { // with nexthop_compat_mode at 0, the route has only that ID
		_ = s.request(getNextHop(id), func(body []byte) { local = isLocalSID(body[sizeofNhmsg:], unix.NHA_ENCAP_TYPE) })
	}
	return local
}
