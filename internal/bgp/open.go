package bgp

import (
	"encoding/binary"
	"errors"
	"maps"
	"net/netip"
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

// negotiate checks the controller's OPEN (RFC 4271 §6.2).
func (c Config) negotiate(body []byte) (t terms, err error) {
	open, capabilities, err := parseOpen(body)
	if err != nil {
		return t, err
	}
	id, _ := netip.AddrFromSlice(open.ID)
	t.Decoder = Decoder{
		Controller: c.Name, LocalID: c.LocalID, RemoteID: id, LocalAS: c.LocalAS, RemoteAS: sr.ASN(open.MyAS),
		Internal: c.LocalAS == c.RemoteAS, Families: map[wire.RouteFamily]bool{},
	}
	t.hold = min(c.HoldTime, time.Duration(open.HoldTime)*time.Second)
	for _, capability := range capabilities {
		t.take(capability, c.families())
	}
	switch {
	case open.Version != 4:
		return t, badOpen(wire.BGP_ERROR_SUB_UNSUPPORTED_VERSION_NUMBER, []byte{0, 4}, "it speaks BGP version %d", open.Version)
	case t.RemoteAS != c.RemoteAS:
		return t, badOpen(wire.BGP_ERROR_SUB_BAD_PEER_AS, nil, "it is in AS %d, and we expect AS %d: set the controller's asn", t.RemoteAS, c.RemoteAS)
	case id.IsUnspecified() || t.Internal && id == c.LocalID:
		return t, badOpen(wire.BGP_ERROR_SUB_BAD_BGP_IDENTIFIER, nil, "its BGP Identifier is %s, which is zero or our own", id)
	case open.HoldTime == 1 || open.HoldTime == 2:
		return t, badOpen(wire.BGP_ERROR_SUB_UNACCEPTABLE_HOLD_TIME, nil, "its hold time is under 3 seconds")
	case len(t.Families) == 0:
		wanted, _ := wire.NewCapMultiProtocol(wire.RF_LS).Serialize()
		return t, badOpen(wire.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, wanted, "it does not offer BGP-LS: enable the link-state family there")
	}
	return t, nil
}

func (t *terms) take(capability wire.ParameterCapabilityInterface, ours []wire.RouteFamily) {
	switch c := capability.(type) {
	case *wire.CapFourOctetASNumber:
		t.FourByteAS, t.RemoteAS = true, sr.ASN(c.CapValue)
	case *wire.CapMultiProtocol:
		if slices.Contains(ours, c.CapValue) {
			t.Families[c.CapValue] = true
		}
	case *wire.CapGracefulRestart:
		t.helps, t.restartTime, t.restartable, t.preserved = true, time.Duration(c.Time)*time.Second, nil, nil
		for _, tuple := range c.Tuples {
			if f, ok := PolicyFamilies[wire.AfiSafiToRouteFamily(tuple.AFI, tuple.SAFI)]; ok {
				t.restartable = append(t.restartable, f)
				if tuple.Flags&0x80 != 0 {
					t.preserved = append(t.preserved, f)
				}
			}
		}
	}
}

// parseOpen gives GoBGP's decoder only the capabilities that we use, one at a
// time: given a list, it silently drops all after one that it dislikes.
func parseOpen(body []byte) (open wire.BGPOpen, capabilities []wire.ParameterCapabilityInterface, err error) {
	const fixed = 10
	if len(body) < fixed || int(body[fixed-1]) != len(body)-fixed {
		return open, nil, resetf(wire.BGP_ERROR_MESSAGE_HEADER_ERROR, wire.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH,
			binary.BigEndian.AppendUint16(nil, uint16(headerSize+len(body))), "its OPEN has a wrong length")
	}
	err = open.DecodeFromBytes(append(body[:fixed-1:fixed-1], 0))
	for parameters := (reader{rest: body[fixed:]}); parameters.more(); {
		kind, list := parameters.u8(), reader{rest: parameters.bytes(int(parameters.u8()))}
		if kind != wire.BGP_OPT_CAPABILITY {
			return open, nil, badOpen(wire.BGP_ERROR_SUB_UNSUPPORTED_OPTIONAL_PARAMETER, nil, "its OPEN has the unknown parameter %d", kind)
		}
		for list.more() {
			code, value := list.u8(), list.bytes(int(list.u8()))
			switch wire.BGPCapabilityCode(code) {
			case wire.BGP_CAP_MULTIPROTOCOL, wire.BGP_CAP_FOUR_OCTET_AS_NUMBER, wire.BGP_CAP_GRACEFUL_RESTART:
				capability, bad := wire.DecodeCapability(append([]byte{code, uint8(len(value))}, value...))
				capabilities, err = append(capabilities, capability), errors.Join(err, bad)
			}
		}
		if err != nil || list.short || parameters.short {
			return open, nil, badOpen(0, nil, "its OPEN has a malformed capability")
		}
	}
	return open, capabilities, err
}
