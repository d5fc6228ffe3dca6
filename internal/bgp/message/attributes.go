package message

import (
	"fmt"
	"net/netip"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// attributes are the path attributes that a headend reads.
type attributes struct {
	fault string // why the UPDATE is treated as a withdrawal
	// loop says why the route has been here before. That is no fault of the
	// sender: reflectors and eBGP neighbors send our own routes back.
	loop string

	reach, unreach, tunnel []byte
	nextHop                netip.Addr
	rank                   policy.Rank
	originAS               sr.ASN
	routeOrigin            netip.Addr
	otherTargets           bool // route targets that are not in IPv4 form
	noAdvertise            bool
	targets                []netip.Addr
	colors                 []policy.ColorCommunity
}

func (a *attributes) fail(format string, args ...any) {
	if a.fault == "" {
		a.fault = fmt.Sprintf(format, args...)
	}
}

const (
	flagOptional   = 0x80
	flagTransitive = 0x40
	flagExtended   = 0x10
	asTrans        = 23456
)

// attributeFormats describes each attribute that we read (RFC 7606 §7): its flags,
// and its length, which is exact or a multiple. Those marked internal are
// discarded when they come over eBGP.
var attributeFormats = map[wire.BGPAttrType]struct {
	name            string
	flags           uint8
	exact, multiple int
	internal        bool
}{
	wire.BGP_ATTR_TYPE_ORIGIN:               {name: "ORIGIN", flags: flagTransitive, exact: 1},
	wire.BGP_ATTR_TYPE_AS_PATH:              {name: "AS_PATH", flags: flagTransitive},
	wire.BGP_ATTR_TYPE_NEXT_HOP:             {name: "NEXT_HOP", flags: flagTransitive, exact: 4},
	wire.BGP_ATTR_TYPE_MULTI_EXIT_DISC:      {name: "MULTI_EXIT_DISC", flags: flagOptional, exact: 4},
	wire.BGP_ATTR_TYPE_LOCAL_PREF:           {name: "LOCAL_PREF", flags: flagTransitive, exact: 4, internal: true},
	wire.BGP_ATTR_TYPE_COMMUNITIES:          {name: "COMMUNITIES", flags: flagOptional | flagTransitive, multiple: 4},
	wire.BGP_ATTR_TYPE_ORIGINATOR_ID:        {name: "ORIGINATOR_ID", flags: flagOptional, exact: 4, internal: true},
	wire.BGP_ATTR_TYPE_CLUSTER_LIST:         {name: "CLUSTER_LIST", flags: flagOptional, multiple: 4, internal: true},
	wire.BGP_ATTR_TYPE_MP_REACH_NLRI:        {name: "MP_REACH_NLRI", flags: flagOptional},
	wire.BGP_ATTR_TYPE_MP_UNREACH_NLRI:      {name: "MP_UNREACH_NLRI", flags: flagOptional},
	wire.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES: {name: "EXTENDED_COMMUNITIES", flags: flagOptional | flagTransitive, multiple: 8},
	wire.BGP_ATTR_TYPE_TUNNEL_ENCAP:         {name: "Tunnel Encapsulation", flags: flagOptional | flagTransitive},
}

func (d Decoder) attributes(data []byte, hasNLRI bool) (*attributes, error) {
	a := &attributes{originAS: d.RemoteAS, rank: policy.Rank{LocalPref: 100, Internal: d.Internal, RouterID: d.RemoteID}}
	var seen [256]bool
	var as4Path []byte
	for r := (reader{rest: data}); r.more(); {
		flags, kind, length := r.u8(), wire.BGPAttrType(r.u8()), int(r.u8())
		if flags&flagExtended != 0 {
			length = length<<8 | int(r.u8())
		}
		value := r.bytes(length)
		multiprotocol := kind == wire.BGP_ATTR_TYPE_MP_REACH_NLRI || kind == wire.BGP_ATTR_TYPE_MP_UNREACH_NLRI
		format, known := attributeFormats[kind]
		switch {
		case r.short && multiprotocol:
			return nil, badUpdate(wire.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "an attribute overruns the list, and hides the NLRIs")
		case r.short:
			a.fail("an attribute overruns the list")
		case seen[kind] && multiprotocol:
			return nil, badUpdate(wire.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "%s appears twice", format.name)
		case seen[kind], format.internal && !d.Internal:
		case kind == wire.BGP_ATTR_TYPE_AS4_PATH:
			as4Path = value
		case !known && flags&flagOptional == 0 && kind != wire.BGP_ATTR_TYPE_ATOMIC_AGGREGATE && kind != wire.BGP_ATTR_TYPE_AGGREGATOR:
			return nil, badUpdate(wire.BGP_ERROR_SUB_UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE, "attribute %d is unknown and not optional", kind)
		case !known:
		case format.exact > 0 && length != format.exact, format.multiple > 0 && (length == 0 || length%format.multiple != 0):
			a.fail("%s has length %d", format.name, length)
		default:
			if flags&(flagOptional|flagTransitive) != format.flags {
				a.fail("%s has the wrong flags", format.name)
			}
			d.attribute(a, kind, value)
		}
		seen[kind] = true
	}
	if !d.FourOctetAS && a.originAS == asTrans && len(as4Path) >= 6 { // RFC 6793 §4.2.3
		a.originAS = sr.ASN((&reader{rest: as4Path[len(as4Path)-4:]}).u32())
	}
	announces := hasNLRI || a.reach != nil
	hasMandatory := seen[wire.BGP_ATTR_TYPE_ORIGIN] && seen[wire.BGP_ATTR_TYPE_AS_PATH] && (!hasNLRI || seen[wire.BGP_ATTR_TYPE_NEXT_HOP])
	if announces && !hasMandatory {
		a.fail("ORIGIN, AS_PATH or NEXT_HOP is missing")
	}
	if a.fault != "" && !announces { // the fault may hide the NLRIs (RFC 7606 §5.2)
		return nil, badUpdate(wire.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "%s, and it announces nothing", a.fault)
	}
	return a, nil
}

func (d Decoder) attribute(a *attributes, kind wire.BGPAttrType, value []byte) {
	r := reader{rest: value}
	switch kind {
	case wire.BGP_ATTR_TYPE_ORIGIN:
		if a.rank.Origin = r.u8(); a.rank.Origin > wire.BGP_ORIGIN_ATTR_TYPE_INCOMPLETE {
			a.fail("ORIGIN has the value %d", a.rank.Origin)
		}
	case wire.BGP_ATTR_TYPE_AS_PATH:
		d.asPath(a, &r)
	case wire.BGP_ATTR_TYPE_NEXT_HOP:
		a.nextHop = r.addr(4)
	case wire.BGP_ATTR_TYPE_MULTI_EXIT_DISC:
		a.rank.MED = r.u32()
	case wire.BGP_ATTR_TYPE_LOCAL_PREF:
		a.rank.LocalPref = r.u32()
	case wire.BGP_ATTR_TYPE_COMMUNITIES:
		for r.more() {
			if r.u32() == uint32(wire.COMMUNITY_NO_ADVERTISE) {
				a.noAdvertise = true
			}
		}
	case wire.BGP_ATTR_TYPE_ORIGINATOR_ID:
		if a.rank.RouterID = r.addr(4); a.rank.RouterID == d.LocalID {
			a.loop = "its ORIGINATOR_ID is our BGP Identifier" // RFC 4456 §8
		}
	case wire.BGP_ATTR_TYPE_CLUSTER_LIST:
		a.rank.Clusters = len(value) / 4
	case wire.BGP_ATTR_TYPE_MP_REACH_NLRI:
		a.reach = value
	case wire.BGP_ATTR_TYPE_MP_UNREACH_NLRI:
		a.unreach = value
	case wire.BGP_ATTR_TYPE_EXTENDED_COMMUNITIES:
		for r.more() {
			a.extendedCommunity(r.u16(), &reader{rest: r.bytes(6)})
		}
	case wire.BGP_ATTR_TYPE_TUNNEL_ENCAP:
		a.tunnel = value
	}
}

func (d Decoder) asPath(a *attributes, r *reader) {
	for r.more() {
		kind, count := r.u8(), int(r.u8())
		for i := range count {
			asn := sr.ASN(r.u16())
			if d.FourOctetAS {
				asn = asn<<16 | sr.ASN(r.u16())
			}
			if asn == d.LocalAS && !d.Internal {
				a.loop = "our own AS is in its AS_PATH" // RFC 4271 §9.1.2
			}
			if kind == wire.BGP_ASPATH_ATTR_TYPE_SEQ && a.rank.PathLength == 0 {
				a.rank.NeighborAS = asn
			}
			if kind == wire.BGP_ASPATH_ATTR_TYPE_SEQ || kind == wire.BGP_ASPATH_ATTR_TYPE_SET && i == 0 {
				a.rank.PathLength++
			}
			a.originAS = asn
		}
		if r.short || count == 0 || kind < wire.BGP_ASPATH_ATTR_TYPE_SET || kind > wire.BGP_ASPATH_ATTR_TYPE_CONFED_SET {
			a.fail("AS_PATH is malformed")
		}
	}
}

func (a *attributes) extendedCommunity(kind uint16, r *reader) {
	const routeTarget, routeOrigin, color = 0x0102, 0x0103, 0x030b // the first two with an IPv4 address
	switch kind {
	case routeTarget:
		a.targets = append(a.targets, r.addr(4))
	case 0x0002, 0x0202: // route targets with an AS number
		a.otherTargets = true
	case routeOrigin:
		if !a.routeOrigin.IsValid() {
			a.routeOrigin = r.addr(4)
		}
	case color:
		a.colors = append(a.colors, policy.ColorCommunity{ColorOnly: uint8(r.u16() >> 14), Color: sr.Color(r.u32())})
	}
}
