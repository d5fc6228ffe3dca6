package bgp

import (
	"maps"
	"slices"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/neighbor"
)

// negotiated is what the two OPENs of a session have settled.
type negotiated struct {
	message.Decoder
	holdTime time.Duration
	// restart is the neighbor's graceful restart capability, or nil.
	restart *message.GracefulRestart
}

// offeredFamilies returns the families that we offer.
func offeredFamilies(c neighbor.Config) []wire.RouteFamily {
	if c.UnicastOnly {
		return []wire.RouteFamily{wire.RF_IPv4_UC, wire.RF_IPv6_UC}
	}
	families := []wire.RouteFamily{wire.RF_LS}
	if c.LabeledUnicast {
		families = append(families, wire.RF_IPv4_MPLS, wire.RF_IPv6_MPLS)
	}
	if c.AcceptPolicies {
		families = append(families, slices.Sorted(maps.Keys(message.PolicyFamilies))...)
	}
	return families
}

// open returns our OPEN.
func (p *Peer) open() message.Open {
	c := p.config
	restart := &message.GracefulRestart{Restarted: p.restarted, Time: c.RestartTime}
	if c.RestartTime > 0 {
		for _, family := range offeredFamilies(c) {
			restart.Families = append(restart.Families, message.RestartFamily{Family: family, Preserved: p.preserved})
		}
	}
	return message.Open{
		AS: c.LocalAS, HoldTime: c.HoldTime, ID: c.LocalID, Families: offeredFamilies(c), GracefulRestart: restart,
		// An IPv4 route may name a policy with an IPv6 endpoint. But with this capability
		// bgpd would give every IPv4 route its own address as next hop.
		ExtendedNextHop: c.AcceptPolicies && !c.UnicastOnly,
	}
}

// negotiate checks the neighbor's OPEN against the configuration (RFC 4271 §6.2).
func negotiate(c neighbor.Config, body []byte) (negotiated, error) {
	open, err := message.DecodeOpen(body)
	if err != nil {
		return negotiated{}, err
	}
	n := negotiated{holdTime: min(c.HoldTime, open.HoldTime), restart: open.GracefulRestart, Decoder: message.Decoder{
		Controller: c.Name, LocalID: c.LocalID, RemoteID: open.ID, LocalAS: c.LocalAS, RemoteAS: open.AS,
		Internal: c.LocalAS == c.RemoteAS, FourOctetAS: open.FourOctetAS, Families: map[wire.RouteFamily]bool{},
	}}
	for _, family := range offeredFamilies(c) {
		if slices.Contains(open.Families, family) {
			n.Families[family] = true
		}
	}
	switch {
	case open.AS != c.RemoteAS && c.UnicastOnly:
		return n, message.OpenErrorf(wire.BGP_ERROR_SUB_BAD_PEER_AS, nil, "it is in AS %d, and we expect AS %d: the neighbor ::1 must be internal, with no local-as", open.AS, c.RemoteAS)
	case open.AS != c.RemoteAS:
		return n, message.OpenErrorf(wire.BGP_ERROR_SUB_BAD_PEER_AS, nil, "it is in AS %d, and we expect AS %d: set the controller's asn", open.AS, c.RemoteAS)
	case open.ID.IsUnspecified() || n.Internal && open.ID == c.LocalID:
		return n, message.OpenErrorf(wire.BGP_ERROR_SUB_BAD_BGP_IDENTIFIER, nil, "its BGP Identifier is %s, which is zero or our own", open.ID)
	case open.HoldTime > 0 && open.HoldTime < 3*time.Second:
		return n, message.OpenErrorf(wire.BGP_ERROR_SUB_UNACCEPTABLE_HOLD_TIME, nil, "its hold time is under 3 seconds")
	case len(n.Families) == 0 && c.UnicastOnly:
		wanted, _ := wire.NewCapMultiProtocol(wire.RF_IPv4_UC).Serialize()
		return n, message.OpenErrorf(wire.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, wanted, "it offers neither IPv4 nor IPv6 unicast: activate them for the neighbor ::1")
	case len(n.Families) == 0 && c.LabeledUnicast:
		wanted, _ := wire.NewCapMultiProtocol(wire.RF_IPv4_MPLS).Serialize()
		return n, message.OpenErrorf(wire.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, wanted, "it offers neither labelled unicast nor BGP-LS: activate one of them there")
	case len(n.Families) == 0:
		wanted, _ := wire.NewCapMultiProtocol(wire.RF_LS).Serialize()
		return n, message.OpenErrorf(wire.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, wanted, "it does not offer BGP-LS: enable the link-state family there")
	}
	return n, nil
}
