package config

import (
	"net/netip"
	"strings"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// SRv6 is the [srv6] table. Unless Enable is set, the rest is zero.
type SRv6 struct {
	Enable  bool
	Reduced bool
	Source  netip.Addr // not valid where the kernel chooses
	Locator sr.Locator // not valid if there are no SRv6 binding SIDs
}

// readSRv6 must follow the reading of the core interfaces.
func (c *Config) readSRv6(t table) {
	const shortest, longest = 16, 128 - sr.FunctionBits
	s := SRv6{Enable: t.key("enable").or(false), Reduced: t.key("reduced").or(false), Source: t.key("source").srv6SID()}
	locator, nodeBits := t.key("locator"), t.key("node-bits")
	prefix, err := netip.ParsePrefix(locator.word())
	switch {
	case !locator.present():
	case err != nil || !sr.CanBeSID(prefix.Addr()) || prefix.Bits() < shortest || prefix.Bits() > longest:
		locator.want(`an IPv6 prefix of %d to %d bits, such as "fc00:1:0:b::/64"`, shortest, longest)
	case prefix != prefix.Masked():
		locator.want("%q", prefix.Masked())
	case prefix.Contains(s.Source):
		locator.fail("it contains srv6.source, and nothing in the locator but the binding SIDs can be reached")
	case len(c.Rules.Core) == 0:
		locator.fail("binding SIDs are only for packets from core interfaces: name those in dataplane.core-interfaces")
	default:
		s.Locator = sr.Locator{Prefix: prefix, NodeBits: 16}
	}
	number(nodeBits, &s.Locator.NodeBits, 0, int64(max(prefix.Bits(), shortest)))
	if s.Enable {
		c.SRv6 = s
	}
}

// isAddress reports whether a value that may be a label or an SRv6 SID is meant as the latter.
func (v value) isAddress() bool { return strings.Contains(v.word(), ":") }

func (v value) srv6SID() (a netip.Addr) {
	if v.address(&a) && !sr.CanBeSID(a) {
		v.want("an IPv6 unicast address that is neither loopback nor link-local")
		return netip.Addr{}
	}
	return a
}

// bindingSID reads a path's binding SID, in either dataplane.
func (v value) bindingSID(path *policy.CandidatePath) {
	if !v.isAddress() {
		v.label(&path.BindingSID)
	} else if sid := v.srv6SID(); sid.IsValid() {
		path.SRv6BindingSIDs = []policy.SRv6SID{{Address: sid}}
	}
}
