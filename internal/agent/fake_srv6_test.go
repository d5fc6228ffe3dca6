package agent

import (
	"maps"
	"net/netip"
	"slices"
	"syscall"

	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

// fakeSRv6 is the part of the fake kernel that only SRv6 uses.
type fakeSRv6 struct {
	sids   map[netip.Addr]sr.LabelEntry
	rules  map[fib.Rule]bool
	source netip.Addr
	// igp6 are other programs' IPv6 routes. Each leads to the core.
	igp6           map[netip.Prefix]bool
	noSRv6, noMPLS bool
}

var coreGateway6 = ip("fe80::9")

func (k *fakeKernel) HasSRv6() bool { return !k.noSRv6 }

func (k *fakeKernel) SRv6SIDs() (map[netip.Addr]sr.LabelEntry, error) {
	return maps.Clone(k.sids), k.hazard()
}

func (k *fakeKernel) writeSID(op fib.LabelOp) error {
	_, exists := k.sids[op.IPv6]
	switch {
	case k.noSRv6:
		return syscall.EOPNOTSUPP
	case exists && op.Action == fib.Create:
		return syscall.EEXIST
	case !exists && op.Action == fib.Delete:
		return syscall.ESRCH
	case slices.ContainsFunc(op.Hops, func(h sr.NextHop) bool { return h.Encap == "" || h.Encap.Reduced() || h.Push != "" }):
		k.violated("the SRv6 SID %s was given the next hops %v", op.IPv6, op.Hops)
	}
	if k.written(op); op.Action == fib.Delete {
		delete(k.sids, op.IPv6)
	} else {
		k.sids[op.IPv6] = sr.LabelEntry{Protocol: fib.Protocol, Hops: slices.Clone(op.Hops)}
	}
	return nil
}

// entry returns the route of a label or an SRv6 SID.
func (k *fakeKernel) entry(sid sr.SID) sr.LabelEntry {
	if sid.IsSRv6() {
		return k.sids[sid.IPv6]
	}
	return k.labels[sid.Label]
}

func (k *fakeKernel) Rules() ([]fib.Rule, error) {
	return slices.DeleteFunc(slices.Collect(maps.Keys(k.rules)), func(r fib.Rule) bool { return r.Kind == fib.Announce }), k.hazard()
}

func (k *fakeKernel) WriteRule(action fib.Action, rule fib.Rule) error {
	if k.rules[rule] == (action == fib.Create) {
		return map[bool]error{true: syscall.EEXIST, false: syscall.ENOENT}[k.rules[rule]]
	}
	return each(k, []fib.Rule{rule}, func(rule fib.Rule) error {
		if action == fib.Create && rule.Kind == fib.Admit && rule.Link != "core" {
			k.violated("promise 6: the binding SIDs were opened to %s", rule.Link)
		}
		if k.rules[rule] = true; action == fib.Delete {
			delete(k.rules, rule)
		}
		return nil
	})[0]
}

func (k *fakeKernel) TunnelSource() (netip.Addr, error) { return k.source, k.hazard() }

func (k *fakeKernel) SetTunnelSource(source netip.Addr) error {
	return each(k, []netip.Addr{source}, func(source netip.Addr) error {
		k.source = source
		return nil
	})[0]
}

// matchIGP6 returns the longest of the other programs' routes to an IPv6 address.
func (k *fakeKernel) matchIGP6(address netip.Addr) (match sr.Match) {
	for prefix := range k.igp6 {
		if prefix.Contains(address) && prefix.Bits() > match.Prefix.Bits() {
			match = sr.Match{Prefix: prefix, Hops: []sr.NextHop{{Link: "core", Gateway: coreGateway6}}}
		}
	}
	return match
}

// applyRules returns what the rules leave of the main table's route to an address.
func (k *fakeKernel) applyRules(address netip.Addr, match sr.Match) sr.Match {
	stopped := false
	for rule := range k.rules {
		switch {
		case !rule.To.Contains(address):
		case rule.Kind == fib.Skip && match.Prefix.Bits() > rule.LongerThan:
			return match
		case rule.Kind == fib.Stop, rule.Kind == fib.Refuse:
			stopped = true
		}
	}
	if stopped {
		return sr.Match{}
	}
	return match
}

// checkNoRecursion runs after every write and every change of the IGP's. A packet
// whose first SID is routed into SRv6 again would be encapsulated without end.
func (k *fakeKernel) checkNoRecursion() {
	for d, routes := range k.steered {
		hops, _ := k.forwarding(d)
		for _, hop := range hops {
			if hop.Encap == "" || !routes[0].Ours() {
				continue
			}
			if match := k.match(sr.Target{VRF: sr.DefaultVRF, Address: hop.Encap.At(0)}); match.Ours {
				k.violated("%s goes to %s, and its first SID is routed by our %s", d, hop, match.Prefix)
			}
		}
	}
}
