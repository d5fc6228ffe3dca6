package fib

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// The kernel routes an encapsulated packet by a fresh lookup of its first SID. If
// that finds a steered route, the packet is encapsulated again and again. The plan
// uses no list whose SID is routed so now, but the IGP may withdraw its own route
// at any moment, and while no agent runs. So a first SID inside a steered prefix
// gets a shield: two rules that keep its lookup from that prefix. No such prefix
// is written before the shield is there.

// A shield is a first SID, and the longest steered prefix that may contain it.
type shield struct {
	sid     netip.Addr
	longest int // -1 for none
}

// FirstSIDs returns the SIDs that our SRv6 next hops in the kernel begin with, in no order.
func (f *FIB) FirstSIDs() []netip.Addr {
	sids := firstSIDs{}
	f.groups.mu.Lock()
	for _, member := range f.groups.members.objects {
		sids.add(member.Hop)
	}
	f.groups.mu.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	for sid, l := range f.ours {
		if sid.IsSRv6() {
			sids.add(l.installed...)
		}
	}
	return slices.Collect(maps.Keys(sids))
}

type firstSIDs map[netip.Addr]bool

func (s firstSIDs) add(hops ...sr.NextHop) {
	for _, hop := range hops {
		if hop.Encap != "" {
			s[hop.Encap.At(0)] = true
		}
	}
}

// SteeredOver returns, for each SID, the longest prefix that contains it and that
// is steered or asks to be. It is for the loop's goroutine.
func (f *FIB) SteeredOver(sids []netip.Addr) map[netip.Addr]netip.Prefix {
	over := map[netip.Addr]netip.Prefix{}
	if f.routes.installed.Len() == 0 && !f.source.Steers() {
		return over
	}
	for _, sid := range sids {
		target := sr.Target{VRF: sr.DefaultVRF, Address: sid}
		for _, request := range f.source.Covering(target) {
			if f.isSteerable(request) {
				over[sid] = request.Prefix
				break
			}
		}
		for d := range target.Covering(over[sid].Bits() + 1) {
			if f.routes.groupOf(d) != nil {
				over[sid] = d.Prefix
				break
			}
		}
	}
	return over
}

// addWant adds the first SIDs of a group's active and standby paths.
func (s firstSIDs) addWant(want GroupWant) firstSIDs {
	for _, shares := range [][]sr.Share{want.Shares, want.Standby} {
		for _, share := range shares {
			s.add(share.Hops...)
		}
	}
	return s
}

// shields returns the rules for those of the SIDs that are inside a steered prefix.
func (s firstSIDs) shields(steeredOver map[netip.Addr]netip.Prefix) rules {
	wanted := rules{}
	for sid := range s {
		if steered, covered := steeredOver[sid]; covered {
			to := netip.PrefixFrom(sid, sid.BitLen())
			wanted[Rule{Kind: Skip, To: to, LongerThan: steered.Bits()}], wanted[Rule{Kind: Stop, To: to}] = true, true
		}
	}
	return wanted
}

// applyShielded writes the groups, with their shields raised before and the
// others lowered after. A group whose shield is refused is left to plain routing.
func (f *FIB) applyShielded(wants Wants) error {
	sids := firstSIDs{}
	for _, want := range wants.Groups {
		sids.addWant(want)
	}
	err := f.readRules()
	if err == nil {
		err = f.addRules(sids.shields(wants.SteeredOver))
	}
	if err != nil {
		wants.Groups = slices.Clone(wants.Groups)
		for i, want := range wants.Groups {
			for rule := range (firstSIDs{}).addWant(want).shields(wants.SteeredOver) {
				if !f.rules[rule] {
					wants.Groups[i].Shares, wants.Groups[i].Standby = nil, nil
				}
			}
		}
	}
	f.applyGroups(wants)

	unplanned := firstSIDs{}
	f.groups.mu.Lock()
	for _, g := range f.groups.inKernel { // some are left as they were before a restart
		for _, hop := range g.hops {
			if sids.add(hop.NextHop); g.owner == nil {
				unplanned.add(hop.NextHop)
			}
		}
	}
	f.groups.mu.Unlock()
	wanted := sids.shields(wants.SteeredOver)
	// An IPv6 dump may have missed a route of such a group, so its shields stay until it has gone.
	for rule := range f.rules {
		if (rule.Kind == Skip || rule.Kind == Stop) && unplanned[rule.To.Addr()] {
			wanted[rule] = true
		}
	}
	if err == nil {
		err = f.addRules(wanted)
	}
	if err == nil {
		err = f.removeRules(wanted, Skip, Stop)
	}
	f.noteShields(sids)
	return err
}

// noteShields records how far the kernel's rules protect each first SID.
func (f *FIB) noteShields(sids firstSIDs) {
	longest := map[netip.Addr]int{}
	for rule := range f.rules {
		if n, seen := longest[rule.To.Addr()]; rule.Kind == Skip && f.rules[Rule{Kind: Stop, To: rule.To}] && (!seen || rule.LongerThan < n) {
			longest[rule.To.Addr()] = rule.LongerThan
		}
	}
	f.shields = f.shields[:0]
	for _, sid := range slices.SortedFunc(maps.Keys(sids), netip.Addr.Compare) {
		n, shielded := longest[sid]
		if !shielded {
			n = -1
		}
		f.shields = append(f.shields, shield{sid, n})
	}
}

// wouldCapture returns an error if a route to a prefix could be found by the lookup of a first SID.
func (f *FIB) wouldCapture(d sr.Destination) error {
	at, _ := slices.BinarySearchFunc(f.shields, d.Prefix.Addr(), func(s shield, a netip.Addr) int { return s.sid.Compare(a) })
	for _, s := range f.shields[at:] {
		if d.VRF != sr.DefaultVRF || !d.Prefix.Contains(s.sid) {
			break
		}
		if d.Prefix.Bits() > s.longest {
			return fmt.Errorf("it contains %s, the first SID of a segment list, and the rules that prevent a loop are not in the kernel yet", s.sid)
		}
	}
	return nil
}

// mayCreate reports whether a prefix that has no route may be given one to a group.
// If not, the failure brings on a pass, which raises the shield and tries again.
func (f *FIB) mayCreate(request policy.Request, want *group) bool {
	if want == nil {
		if !request.Asks() && request.Prefix.Addr().Is6() && f.isWatched(request.Prefix) {
			f.wake() // it may have kept a list invalid
		}
		return false
	}
	err := f.wouldCapture(request.Destination)
	if err != nil {
		f.routes.failed[request.Destination] = failure{request.Group, err}
	}
	return err == nil
}
