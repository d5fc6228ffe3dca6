package bgp

import (
	"encoding/binary"
	"maps"
	"slices"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// terms are what the two OPENs agree on.
type terms struct {
	Decoder
	hold time.Duration

	// The controller's side of graceful restart.
	helps                  bool
	restartTime            time.Duration
	restartable, preserved []policy.Family
}

func (c Config) families() []wire.RouteFamily {
	families := []wire.RouteFamily{wire.RF_LS}
	if c.AcceptPolicies {
		families = append(families, slices.Sorted(maps.Keys(PolicyFamilies))...)
	}
	return families
}

func (p *Peer) open() *wire.BGPMessage {
	c := p.config
	capabilities := []wire.ParameterCapabilityInterface{wire.NewCapRouteRefresh(), wire.NewCapFourOctetASNumber(uint32(c.LocalAS))}
	var restartable []*wire.CapGracefulRestartTuple
	for _, family := range c.families() {
		capabilities = append(capabilities, wire.NewCapMultiProtocol(family))
		if c.RestartTime > 0 {
			restartable = append(restartable, wire.NewCapGracefulRestartTuple(family, p.preserved))
		}
	}
	capabilities = append(capabilities, wire.NewCapGracefulRestart(p.restarted, false, uint16(c.RestartTime.Seconds()), restartable))
	if c.AcceptPolicies { // an IPv4 route may name a policy with an IPv6 endpoint (RFC 8950)
		capabilities = append(capabilities, wire.NewCapExtendedNexthop(
			[]*wire.CapExtendedNexthopTuple{wire.NewCapExtendedNexthopTuple(wire.RF_IPv4_UC, wire.AFI_IP6)}))
	}
	return wire.NewBGPOpenMessage(twoByte(c.LocalAS), uint16(c.HoldTime.Seconds()), c.LocalID.String(),
		[]wire.OptionParameterInterface{wire.NewOptionParameterCapability(capabilities)})
}

func twoByte(asn sr.ASN) uint16 {
	if asn > 0xffff {
		return asTrans
	}
	return uint16(asn)
}

func badOpen(subcode uint8, data []byte, format string, args ...any) error {
	return resetf(wire.BGP_ERROR_OPEN_MESSAGE_ERROR, subcode, data, format, args...)
}

// negotiate checks the controller's OPEN (RFC 4271 §4.2, §6.2). GoBGP's decoder
// is not used for it: a capability of 254 bytes or more makes it panic.
func (c Config) negotiate(body []byte) (t terms, err error) {
	t.Decoder = Decoder{Controller: c.Name, LocalID: c.LocalID, LocalAS: c.LocalAS, Internal: c.LocalAS == c.RemoteAS, Families: map[wire.RouteFamily]bool{}}
	r := reader{rest: body}
	version, asn, hold := r.u8(), r.u16(), r.u16()
	t.RemoteAS, t.RemoteID, t.hold = sr.ASN(asn), r.addr(4), min(c.HoldTime, time.Duration(hold)*time.Second)
	parameters := r.bytes(int(r.u8()))
	if r.short || r.more() {
		return t, resetf(wire.BGP_ERROR_MESSAGE_HEADER_ERROR, wire.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH,
			binary.BigEndian.AppendUint16(nil, uint16(headerSize+len(body))), "its OPEN has a wrong length")
	}
	if err := t.parameters(parameters, c.families()); err != nil {
		return t, err
	}
	switch {
	case version != 4:
		return t, badOpen(wire.BGP_ERROR_SUB_UNSUPPORTED_VERSION_NUMBER, []byte{0, 4}, "it speaks BGP version %d", version)
	case t.RemoteAS != c.RemoteAS:
		return t, badOpen(wire.BGP_ERROR_SUB_BAD_PEER_AS, nil, "it is in AS %d, and we expect AS %d: set the controller's asn", t.RemoteAS, c.RemoteAS)
	case t.RemoteID.IsUnspecified() || t.Internal && t.RemoteID == c.LocalID:
		return t, badOpen(wire.BGP_ERROR_SUB_BAD_BGP_IDENTIFIER, nil, "its BGP Identifier is %s, which is zero or our own", t.RemoteID)
	case hold == 1 || hold == 2:
		return t, badOpen(wire.BGP_ERROR_SUB_UNACCEPTABLE_HOLD_TIME, nil, "its hold time is under 3 seconds")
	case len(t.Families) == 0:
		wanted, _ := wire.NewCapMultiProtocol(wire.RF_LS).Serialize()
		return t, badOpen(wire.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, wanted, "it does not offer BGP-LS: enable the link-state family there")
	}
	return t, nil
}

// parameters reads the capabilities in an OPEN's optional parameters (RFC 5492 §4).
func (t *terms) parameters(data []byte, ours []wire.RouteFamily) error {
	for r := (reader{rest: data}); r.more(); {
		kind, list := r.u8(), reader{rest: r.bytes(int(r.u8()))}
		if kind != wire.BGP_OPT_CAPABILITY {
			return badOpen(wire.BGP_ERROR_SUB_UNSUPPORTED_OPTIONAL_PARAMETER, nil, "its OPEN has the unknown parameter %d", kind)
		}
		malformed := r.short
		for list.more() {
			code, value := list.u8(), reader{rest: list.bytes(int(list.u8()))}
			t.capability(wire.BGPCapabilityCode(code), &value, ours)
			malformed = malformed || list.short || value.short
		}
		if malformed {
			return badOpen(0, nil, "its OPEN has a malformed capability")
		}
	}
	return nil
}

func (t *terms) capability(code wire.BGPCapabilityCode, r *reader, ours []wire.RouteFamily) {
	switch code {
	case wire.BGP_CAP_FOUR_OCTET_AS_NUMBER: // RFC 6793 §3
		t.FourByteAS, t.RemoteAS = true, sr.ASN(r.u32())
	case wire.BGP_CAP_MULTIPROTOCOL: // RFC 4760 §8: a reserved byte comes before the SAFI
		if family := wire.AfiSafiToRouteFamily(r.u16(), uint8(r.u16())); slices.Contains(ours, family) {
			t.Families[family] = true
		}
	case wire.BGP_CAP_GRACEFUL_RESTART: // RFC 4724 §3
		const seconds, forwarding = 0x0fff, 0x80
		t.helps, t.restartTime, t.restartable, t.preserved = true, time.Duration(r.u16()&seconds)*time.Second, nil, nil
		for len(r.rest) >= 4 {
			family, flags := wire.AfiSafiToRouteFamily(r.u16(), r.u8()), r.u8()
			if f, ok := PolicyFamilies[family]; ok {
				if t.restartable = append(t.restartable, f); flags&forwarding != 0 {
					t.preserved = append(t.preserved, f)
				}
			}
		}
	}
}
