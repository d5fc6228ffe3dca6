package message

import (
	"encoding/binary"
	"net/netip"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/sr"
)

// The three bytes before the prefix of a labelled NLRI (RFC 8277 §2.2, §2.4).
const (
	bottomOfStack = 1
	compatibility = 0x800000
)

// noExport is a COMMUNITIES attribute that keeps a route inside the AS (RFC 1997).
var noExport = binary.BigEndian.AppendUint32(
	[]byte{byte(wire.BGP_ATTR_FLAG_OPTIONAL | wire.BGP_ATTR_FLAG_TRANSITIVE), byte(wire.BGP_ATTR_TYPE_COMMUNITIES), 4}, uint32(wire.COMMUNITY_NO_EXPORT))

// LabeledFamily returns the labelled unicast family of an address.
func LabeledFamily(address netip.Addr) wire.RouteFamily {
	if address.Is4() {
		return wire.RF_IPv4_MPLS
	}
	return wire.RF_IPv6_MPLS
}

// LabeledDifference emits the UPDATEs that turn one table of labelled unicast into
// another, withdrawals first. With all set, it announces the unchanged routes too.
func (e *Encoder) LabeledDifference(from, to sr.LabeledRoutes, all bool, emit func([]byte)) {
	for address := range from {
		if _, stays := to[address]; !stays {
			e.labeled(wire.BGP_ATTR_TYPE_MP_UNREACH_NLRI, nil, compatibility, address)
			emit(e.finish())
		}
	}
	for address, route := range to {
		if all || from[address] != route {
			nextHop := route.NextHop.AsSlice()
			nextHop = append(append([]byte{byte(len(nextHop))}, nextHop...), 0) // and a reserved byte
			e.labeled(wire.BGP_ATTR_TYPE_MP_REACH_NLRI, nextHop, uint32(route.Label)<<4|bottomOfStack, address)
			e.message = append(append(e.message, e.common...), noExport...)
			emit(e.finish())
		}
	}
}

// labeled starts an UPDATE with the multiprotocol attribute of one host route.
func (e *Encoder) labeled(kind wire.BGPAttrType, nextHop []byte, label uint32, address netip.Addr) {
	afi, safi := wire.RouteFamilyToAfiSafi(LabeledFamily(address))
	value := append(append(binary.BigEndian.AppendUint16(nil, afi), safi), nextHop...)
	value = append(append(value, byte(24+address.BitLen()), byte(label>>16), byte(label>>8), byte(label)), address.AsSlice()...)
	e.start()
	e.attribute(kind, len(value))
	e.message = append(e.message, value...)
}
