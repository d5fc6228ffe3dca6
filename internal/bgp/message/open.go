package message

import (
	"encoding/binary"
	"net/netip"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/sr"
)

// An Open is an OPEN message (RFC 4271 §4.2), with the capabilities that the agent uses.
type Open struct {
	AS       sr.ASN
	HoldTime time.Duration
	ID       netip.Addr // the BGP Identifier

	Families        []wire.RouteFamily // RFC 4760
	GracefulRestart *GracefulRestart   // nil without the capability
	// FourOctetAS is the capability of RFC 6793. Encode always offers it.
	FourOctetAS bool
	// ExtendedNextHop offers to take IPv4 routes with IPv6 next hops (RFC 8950).
	// The agent sends no such routes, so DecodeOpen does not look for it.
	ExtendedNextHop bool
}

// GracefulRestart is the capability of RFC 4724 §3.
type GracefulRestart struct {
	// Restarted is the Restart State (R) bit.
	Restarted bool
	// Time is how long the speaker's routes are to be kept while it restarts.
	Time time.Duration
	// Families are those in which it can restart. With none, it only helps others to.
	Families []RestartFamily
}

// A RestartFamily is one family of the graceful restart capability.
type RestartFamily struct {
	Family wire.RouteFamily
	// Preserved is the Forwarding State (F) bit.
	Preserved bool
}

// Encode returns the whole message.
func (o Open) Encode() []byte {
	capabilities := []wire.ParameterCapabilityInterface{wire.NewCapRouteRefresh(), wire.NewCapFourOctetASNumber(uint32(o.AS))}
	for _, family := range o.Families {
		capabilities = append(capabilities, wire.NewCapMultiProtocol(family))
	}
	if restart := o.GracefulRestart; restart != nil {
		var families []*wire.CapGracefulRestartTuple
		for _, f := range restart.Families {
			families = append(families, wire.NewCapGracefulRestartTuple(f.Family, f.Preserved))
		}
		capabilities = append(capabilities, wire.NewCapGracefulRestart(restart.Restarted, false, uint16(restart.Time.Seconds()), families))
	}
	if o.ExtendedNextHop {
		capabilities = append(capabilities, wire.NewCapExtendedNexthop(
			[]*wire.CapExtendedNexthopTuple{wire.NewCapExtendedNexthopTuple(wire.RF_IPv4_UC, wire.AFI_IP6)}))
	}
	return encode(wire.NewBGPOpenMessage(twoOctetAS(o.AS), uint16(o.HoldTime.Seconds()), o.ID.String(),
		[]wire.OptionParameterInterface{wire.NewOptionParameterCapability(capabilities)}))
}

// twoOctetAS returns an AS number for a field of two octets (RFC 6793 §4.2.1).
func twoOctetAS(asn sr.ASN) uint16 {
	if asn > 0xffff {
		return asTrans
	}
	return uint16(asn)
}

// extendedLength, as the type of the first optional parameter, marks the extended format of RFC 9072.
const extendedLength = 255

// DecodeOpen reads the body of an OPEN. Whether its values are acceptable is
// for the session to say. GoBGP's decoder panics on a capability of 254 bytes or more.
func DecodeOpen(body []byte) (Open, error) {
	r := reader{rest: body}
	version := r.u8()
	o := Open{AS: sr.ASN(r.u16()), HoldTime: time.Duration(r.u16()) * time.Second, ID: r.addr(4)}
	length := int(r.u8())
	extended := length > 0 && r.more() && r.rest[0] == extendedLength
	if extended { // RFC 9072 §2: the true length follows, in two octets
		r.u8()
		length = int(r.u16())
	}
	parameters := r.bytes(length)
	if r.short || r.more() {
		return o, Errorf(wire.BGP_ERROR_MESSAGE_HEADER_ERROR, wire.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH,
			binary.BigEndian.AppendUint16(nil, uint16(HeaderSize+len(body))), "its OPEN has a wrong length")
	}
	if err := o.decodeParameters(parameters, extended); err != nil {
		return o, err
	}
	if version != 4 {
		return o, OpenErrorf(wire.BGP_ERROR_SUB_UNSUPPORTED_VERSION_NUMBER, []byte{0, 4}, "it speaks BGP version %d", version)
	}
	return o, nil
}

// decodeParameters reads the capabilities in the optional parameters (RFC 5492 §4).
// In the extended format, each parameter has a length of two octets.
func (o *Open) decodeParameters(data []byte, extended bool) error {
	for r := (reader{rest: data}); r.more(); {
		kind, length := r.u8(), int(r.u8())
		if extended {
			length = length<<8 | int(r.u8())
		}
		list := reader{rest: r.bytes(length)}
		if kind != wire.BGP_OPT_CAPABILITY {
			return OpenErrorf(wire.BGP_ERROR_SUB_UNSUPPORTED_OPTIONAL_PARAMETER, nil, "its OPEN has the unknown parameter %d", kind)
		}
		malformed := r.short
		for list.more() {
			code, value := list.u8(), reader{rest: list.bytes(int(list.u8()))}
			o.decodeCapability(wire.BGPCapabilityCode(code), &value)
			malformed = malformed || list.short || value.short
		}
		if malformed {
			return OpenErrorf(0, nil, "its OPEN has a malformed capability")
		}
	}
	return nil
}

func (o *Open) decodeCapability(code wire.BGPCapabilityCode, r *reader) {
	switch code {
	case wire.BGP_CAP_FOUR_OCTET_AS_NUMBER: // RFC 6793 §3
		o.FourOctetAS, o.AS = true, sr.ASN(r.u32())
	case wire.BGP_CAP_MULTIPROTOCOL: // RFC 4760 §8
		afi, _, safi := r.u16(), r.u8(), r.u8()
		o.Families = append(o.Families, wire.AfiSafiToRouteFamily(afi, safi))
	case wire.BGP_CAP_GRACEFUL_RESTART: // RFC 4724 §3: of several, the last counts
		const restartState, seconds, forwardingState = 0x8000, 0x0fff, 0x80
		first := r.u16()
		restart := &GracefulRestart{Restarted: first&restartState != 0, Time: time.Duration(first&seconds) * time.Second}
		for len(r.rest) >= 4 {
			family, flags := wire.AfiSafiToRouteFamily(r.u16(), r.u8()), r.u8()
			restart.Families = append(restart.Families, RestartFamily{Family: family, Preserved: flags&forwardingState != 0})
		}
		o.GracefulRestart = restart
	}
}
