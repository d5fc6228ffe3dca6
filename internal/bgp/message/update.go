package message

import (
	"net/netip"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

// A Decoder reads the UPDATEs of one session. GoBGP's parser is not used for
// them: valid SR Policy input makes it panic or lose segments.
type Decoder struct {
	Controller        string
	LocalID, RemoteID netip.Addr
	LocalAS, RemoteAS sr.ASN
	Internal          bool
	FourOctetAS       bool
	// Families are those to decode. NLRIs of others are passed over.
	Families map[wire.RouteFamily]bool
}

// An Update is the content of one UPDATE message.
type Update struct {
	rib.Update
	// EndOfRIB is the family whose End-of-RIB marker this is, or 0.
	EndOfRIB wire.RouteFamily
	// Fault says why the announcements were treated as withdrawn.
	Fault string
	// Loop says why well-formed paths or routes were ignored, as having looped.
	// They count as withdrawals, since they replace what was sent before.
	Loop string
}

// Decode reads the body of an UPDATE. An error means that the NLRIs cannot be
// found, and ends the session or a family. After any lesser fault the UPDATE is
// treated as a withdrawal (RFC 7606).
func (d Decoder) Decode(body []byte) (got Update, err error) {
	r := reader{rest: body}
	withdrawn := r.bytes(int(r.u16()))
	attributeBytes := r.bytes(int(r.u16()))
	if r.short {
		return got, badUpdate(wire.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "its lengths exceed the message")
	}
	if len(withdrawn)+len(attributeBytes)+len(r.rest) == 0 {
		return Update{EndOfRIB: wire.RF_IPv4_UC}, nil
	}
	a, err := d.attributes(attributeBytes, r.more())
	if err != nil {
		return got, err
	}
	got.Fault = a.fault

	if err := d.withdraw(&got, wire.RF_IPv4_UC, withdrawn); err != nil {
		return got, err
	}
	if a.unreach != nil {
		mp := reader{rest: a.unreach}
		family := wire.AfiSafiToRouteFamily(mp.u16(), mp.u8())
		if mp.short {
			return got, badUpdate(wire.BGP_ERROR_SUB_OPTIONAL_ATTRIBUTE_ERROR, "MP_UNREACH_NLRI is too short")
		}
		if !mp.more() && a.reach == nil && len(withdrawn) == 0 && !r.more() {
			got.EndOfRIB = family
		}
		if err := d.withdraw(&got, family, mp.rest); err != nil {
			return got, err
		}
	}
	if err := d.announce(&got, wire.RF_IPv4_UC, r.rest, a.nextHop, a); err != nil || a.reach == nil {
		return got, err
	}
	mp := reader{rest: a.reach}
	family := wire.AfiSafiToRouteFamily(mp.u16(), mp.u8())
	hop := mp.bytes(int(mp.u8()))
	mp.u8() // reserved
	if mp.short {
		return got, badUpdate(wire.BGP_ERROR_SUB_OPTIONAL_ATTRIBUTE_ERROR, "MP_REACH_NLRI is too short")
	}
	if d.Families[family] && len(hop) != 4 && len(hop) != 16 && len(hop) != 32 {
		return got, badFamily(family, wire.BGP_ERROR_SUB_OPTIONAL_ATTRIBUTE_ERROR, "a next hop of %s has a wrong length", family)
	}
	nextHop, _ := netip.AddrFromSlice(hop[:min(len(hop), 16)])
	return got, d.announce(&got, family, mp.rest, nextHop.Unmap(), a)
}

// PolicyFamilies are the families that a controller with accept-policies may send.
var PolicyFamilies = map[wire.RouteFamily]rib.Family{
	wire.RF_IPv4_UC:        {},
	wire.RF_IPv6_UC:        {IPv6: true},
	wire.RF_SR_POLICY_IPv4: {Paths: true},
	wire.RF_SR_POLICY_IPv6: {Paths: true, IPv6: true},
}

// nlris reads the NLRIs of a family. If they cannot be told apart, nobody can
// say what to withdraw, so that is an error (RFC 7606 §5.3).
func (d Decoder) nlris(family wire.RouteFamily, data []byte) (paths []rib.NLRI, prefixes []netip.Prefix, err error) {
	f, known := PolicyFamilies[family]
	if !known || !d.Families[family] {
		return nil, nil, nil
	}
	size := 4
	if f.IPv6 {
		size = 16
	}
	for r := (reader{rest: data}); r.more(); {
		bits := int(r.u8())
		switch {
		case f.Paths && bits == 64+8*size:
			paths = append(paths, rib.NLRI{Distinguisher: r.u32(), Key: policy.Key{Color: sr.Color(r.u32()), Endpoint: r.addr(size)}})
		case !f.Paths && bits <= 8*size:
			var full [16]byte
			copy(full[:], r.bytes((bits+7)/8))
			address, _ := netip.AddrFromSlice(full[:size])
			prefixes = append(prefixes, netip.PrefixFrom(address, bits).Masked())
		default:
			r.short = true
		}
		if r.short {
			return nil, nil, badFamily(family, wire.BGP_ERROR_SUB_INVALID_NETWORK_FIELD, "an NLRI of %s has a wrong length", family)
		}
	}
	return paths, prefixes, nil
}

func (d Decoder) withdraw(got *Update, family wire.RouteFamily, data []byte) error {
	paths, prefixes, err := d.nlris(family, data)
	got.WithdrawnPaths = append(got.WithdrawnPaths, paths...)
	got.WithdrawnRoutes = append(got.WithdrawnRoutes, prefixes...)
	return err
}

func (d Decoder) announce(got *Update, family wire.RouteFamily, data []byte, nextHop netip.Addr, a *attributes) error {
	if a.loop != "" {
		if _, wanted := PolicyFamilies[family]; wanted && d.Families[family] && len(data) > 0 {
			got.Loop = a.loop
		}
		return d.withdraw(got, family, data)
	}
	paths, prefixes, err := d.nlris(family, data)
	if len(paths) > 0 {
		template := d.candidatePath(a)
		got.Fault = template.Malformed
		for _, nlri := range paths {
			path := template
			path.Key, path.Discriminator = nlri.Key, nlri.Distinguisher
			if nlri.Color == 0 && path.Unusable == "" {
				path.Unusable = "its colour is 0, which RFC 9256 §2.1 does not allow"
			}
			got.Paths = append(got.Paths, &path)
		}
	}
	var steerable []netip.Prefix
	for _, prefix := range prefixes {
		// Only coloured routes are kept. Any other is a withdrawal, because it
		// replaces an earlier route for its prefix, which may have had a colour.
		if a.fault == "" && len(a.colors) > 0 && policy.Steerable(prefix) {
			steerable = append(steerable, prefix)
		} else {
			got.WithdrawnRoutes = append(got.WithdrawnRoutes, prefix)
		}
	}
	if len(steerable) > 0 {
		got.Routes = append(got.Routes, rib.Routes{Prefixes: steerable, Intent: policy.NewIntent(nextHop, a.colors...), Rank: a.rank})
	}
	return err
}
