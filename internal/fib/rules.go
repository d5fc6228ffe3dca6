package fib

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"
)

// SIDTable is the routing table of our SRv6 binding SIDs.
const SIDTable = 20900

// A RuleKind says what one of our IPv6 routing rules does. Its value is the rule's priority.
type RuleKind uint32

// The kinds of rule.
const (
	// Admit has packets for the locator that arrive on one link looked up in SIDTable.
	Admit RuleKind = 20901 + iota
	// Refuse makes the locator unreachable for all other packets.
	Refuse
	// Skip has a first SID looked up in the main table, by only the routes that
	// are longer than a steered prefix.
	Skip
	// Stop makes that SID unreachable if there is no such route.
	Stop
	// Announce is no rule, but an unreachable route to the locator in the main
	// table, which is there for the IGP to redistribute.
	Announce
)

// A Rule is one of our IPv6 routing rules.
type Rule struct {
	Kind       RuleKind
	To         netip.Prefix
	Link       string // of Admit
	LongerThan int    // of Skip
}

func (r Rule) compare(o Rule) int {
	return cmp.Or(cmp.Compare(r.Kind, o.Kind), r.To.Compare(o.To), cmp.Compare(r.Link, o.Link), cmp.Compare(r.LongerThan, o.LongerThan))
}

// rules are those that the kernel has. They are for the loop's goroutine.
type rules map[Rule]bool

func (f *FIB) readRules() error {
	return f.refresh(Rules, func() error {
		all, err := f.kernel.Rules()
		if err != nil {
			return fmt.Errorf("reading the kernel's IPv6 rules: %w", err)
		}
		f.rules, f.source6.checked = rules{}, false
		for _, rule := range all {
			f.rules[rule] = true
		}
		return nil
	})
}

// addRules adds the rules that the kernel lacks. It goes by their priorities, so
// that none refuses a packet before the one that lets it pass is there.
func (f *FIB) addRules(wanted rules) error {
	for _, rule := range slices.SortedFunc(maps.Keys(wanted), Rule.compare) {
		if f.rules[rule] {
			continue
		}
		// The route of Announce is not read, as that would walk the whole main table.
		if err := f.writeRule(Create, rule); err != nil && !errors.Is(err, syscall.EEXIST) {
			return fmt.Errorf("adding an IPv6 rule for %s: %w", rule.To, err)
		}
		f.rules[rule] = true
	}
	return nil
}

// removeRules removes the rules of some kinds that are not wanted, in the opposite order.
func (f *FIB) removeRules(wanted rules, kinds ...RuleKind) error {
	var stale []Rule
	for rule := range f.rules {
		if !wanted[rule] && slices.Contains(kinds, rule.Kind) {
			if stale = append(stale, rule); rule.Kind == Refuse {
				stale = append(stale, Rule{Kind: Announce, To: rule.To})
			}
		}
	}
	slices.SortFunc(stale, Rule.compare)
	for _, rule := range slices.Backward(stale) {
		if err := f.writeRule(Delete, rule); err != nil && !errors.Is(err, syscall.ENOENT) && !isAbsent(err) {
			return fmt.Errorf("removing an IPv6 rule for %s: %w", rule.To, err)
		}
		delete(f.rules, rule)
	}
	return nil
}

func (f *FIB) writeRule(action Action, rule Rule) error {
	err := f.kernel.WriteRule(action, rule)
	if err == nil && f.isWatched(rule.To) { // we get no events for our own changes
		f.Changed(Matches)
	}
	return err
}
