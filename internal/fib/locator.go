package fib

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// This file is what SRv6 needs besides routes: a way to the binding SIDs from the
// core alone, the outer source address, and the binding SIDs' counts.

// ipv6Forwarding is the setting that makes the kernel an IPv6 router.
const ipv6Forwarding = "ipv6/conf/all/forwarding"

// SRv6Support reports whether the kernel has SRv6, and whether it forwards IPv4 but not IPv6.
func (f *FIB) SRv6Support() (supported, onlyIPv4 bool, err error) {
	ipv6, err := f.kernel.Setting(ipv6Forwarding)
	if errors.Is(err, fs.ErrNotExist) {
		return false, false, nil
	}
	ipv4, errIPv4 := f.kernel.Setting("ipv4/ip_forward")
	if err = errors.Join(err, errIPv4); err != nil {
		return false, false, fmt.Errorf("reading whether the kernel forwards: %w", err)
	}
	return f.kernel.HasSRv6(), ipv4 != 0 && ipv6 == 0, nil
}

// OpenLocator lets packets from some links reach the binding SIDs, and makes the
// locator unreachable from everywhere else. Undecided links stay as they are. An
// earlier locator stays open for as long as one of its SIDs has a route.
func (f *FIB) OpenLocator(locator netip.Prefix, links, undecided []string) error {
	if err := f.readRules(); err != nil {
		return err
	}
	wanted := rules{}
	open := func(prefix netip.Prefix) {
		wanted[Rule{Kind: Refuse, To: prefix}], wanted[Rule{Kind: Announce, To: prefix}] = true, true
		for _, link := range slices.Concat(links, undecided) {
			if admit := (Rule{Kind: Admit, To: prefix, Link: link}); f.rules[admit] || slices.Contains(links, link) {
				wanted[admit] = true
			}
		}
	}
	if locator.IsValid() {
		open(locator)
	}
	for rule := range f.rules {
		if rule.Kind == Refuse && rule.To != locator && f.hasSID(func(sid netip.Addr) bool { return rule.To.Contains(sid) && !locator.Contains(sid) }) {
			open(rule.To)
		}
	}
	return errors.Join(f.addRules(wanted), f.removeRules(wanted, Admit, Refuse, Announce))
}

// Admits reports whether packets from any link can reach a locator's binding SIDs.
func (f *FIB) Admits(locator netip.Prefix) bool {
	for rule := range f.rules {
		if rule.Kind == Admit && rule.To == locator {
			return true
		}
	}
	return false
}

// hasSID reports whether one of our SRv6 SIDs that has a route passes a test.
func (f *FIB) hasSID(test func(netip.Addr) bool) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for sid, l := range f.ours {
		if sid.IsSRv6() && l.installed != nil && test(sid.IPv6) {
			return true
		}
	}
	return false
}

// A tunnelSource is the outer source address that we have given the kernel.
type tunnelSource struct {
	address netip.Addr
	checked bool // since the rules were last read, as the kernel sends no event for it
}

// SetSource gives the kernel the outer source address of SRv6 packets. It has one
// for all programs, so with none wanted we take back only what we have set.
func (f *FIB) SetSource(source netip.Addr) error {
	ours := &f.source6
	if source == ours.address && (ours.checked || !source.IsValid()) {
		return nil
	}
	current, err := f.kernel.TunnelSource()
	if err == nil && current != source && (source.IsValid() || current == ours.address) {
		if err = f.kernel.SetTunnelSource(source); err == nil && source == ours.address {
			f.repaired.Add(1)
		}
	}
	if err != nil {
		return fmt.Errorf("setting the source address of SRv6 packets: %w", err)
	}
	*ours = tunnelSource{source, true}
	return nil
}

// RemoveSRv6 removes our rules, and the source address if it is the given one. It
// must follow the removal of the steered routes.
func (f *FIB) RemoveSRv6(source netip.Addr) error {
	if err := f.readRules(); err != nil {
		return err
	}
	f.source6.address = source
	return errors.Join(f.removeRules(nil, Admit, Refuse, Skip, Stop), f.SetSource(netip.Addr{}))
}

// saveCounts keeps what the SRv6 SIDs have carried, as the kernel starts again at
// zero when a route is written. It returns what to call for each write that succeeds.
func (f *FIB) saveCounts(ops []LabelOp) (written func(*label)) {
	var entries map[netip.Addr]sr.LabelEntry
	if slices.ContainsFunc(ops, func(op LabelOp) bool { return op.IsSRv6() && op.Action != Create }) {
		entries, _ = f.kernel.SRv6SIDs() // a count is not worth a route
	}
	return func(l *label) { l.carried = l.carried.Plus(entries[l.value.IPv6].Count) }
}

// SRv6Counts returns the traffic of each SRv6 binding SID. It may be called from any goroutine.
func (f *FIB) SRv6Counts() map[netip.Addr]sr.Count {
	f.mu.Lock()
	defer f.mu.Unlock()
	counts := map[netip.Addr]sr.Count{}
	for sid, l := range f.ours {
		if sid.IsSRv6() {
			counts[sid.IPv6] = l.carried
		}
	}
	if len(counts) == 0 {
		return nil
	}
	entries, err := f.kernel.SRv6SIDs()
	if err != nil {
		return nil
	}
	for sid := range counts {
		counts[sid] = counts[sid].Plus(entries[sid].Count)
	}
	return counts
}
