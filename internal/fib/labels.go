package fib

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// A label is the route of one of our labels or SRv6 binding SIDs, or one that we want.
type label struct {
	value     sr.SID
	installed []sr.NextHop // what the kernel has, or nil
	drifted   bool         // someone else changed installed
	carried   sr.Count     // by the earlier routes of an SRv6 SID

	route  sr.Route
	live   []sr.Share // the shares that the outcome was worked out from
	wanted int        // the number of the last Apply that wanted it
	order  int        // its place in that Apply
	sr.Forwarding
}

// A Want is a label that should forward.
type Want struct {
	SID   sr.SID
	Route sr.Route
	// Keep leaves the label's route, if it has one, as it is.
	Keep bool
}

// ErrNoMPLS is the error of a kernel without MPLS routing.
var ErrNoMPLS = errors.New("the kernel has no MPLS routing; run: modprobe -a mpls_router mpls_iptunnel")

func (f *FIB) readLabels() error {
	entries, err := f.kernel.Labels()
	if err != nil {
		return fmt.Errorf("reading the kernel's MPLS table: %w", err)
	}
	sids, err := f.kernel.SRv6SIDs()
	if err != nil {
		return fmt.Errorf("reading the kernel's table of SRv6 binding SIDs: %w", err)
	}
	f.foreign = sr.KernelView{Foreign: map[sr.Label]sr.LabelEntry{}, ForeignSRv6: map[netip.Addr]sr.LabelEntry{}}
	isOurs := func(value sr.SID, entry sr.LabelEntry) bool {
		if entry.Protocol == Protocol && f.ours[value] == nil {
			f.ours[value] = &label{value: value, installed: entry.Hops}
		}
		return entry.Protocol == Protocol
	}
	for value, entry := range entries {
		if !isOurs(value.SID(), entry) {
			f.foreign.Foreign[value] = entry
		}
	}
	for address, entry := range sids {
		if !isOurs(sr.SID{IPv6: address}, entry) {
			f.foreign.ForeignSRv6[address] = entry
		}
	}
	for value, l := range f.ours {
		var hops []sr.NextHop
		entry := entries[value.Label]
		if value.IsSRv6() {
			entry = sids[value.IPv6]
		}
		if entry.Protocol == Protocol {
			hops = append([]sr.NextHop{}, entry.Hops...) // not nil, even if all its links are gone
		}
		l.drifted = l.drifted || l.Err == nil && !slices.Equal(hops, l.installed)
		l.installed = hops
	}
	return nil
}

// Apply makes the routes of our labels and SRv6 SIDs those wanted, and returns the outcome of each.
// Room is the highest label that platform_labels should allow once it has to
// be raised. The error is that of routes that could not be removed.
func (f *FIB) Apply(wants []Want, room sr.Label) ([]sr.Forwarding, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.applies++
	for link, labels := range f.byLink {
		if f.byLink[link] = labels[:0]; len(labels) == 0 {
			delete(f.byLink, link)
		}
	}
	labels := make([]*label, 0, max(len(wants), len(f.ours)))
	var kept []*label
	var highest sr.Label
	for i, want := range wants {
		l := f.ours[want.SID]
		if l == nil {
			l = &label{value: want.SID}
			f.ours[want.SID] = l
		}
		if l.wanted, l.order = f.applies, i; want.Keep {
			kept = append(kept, l)
		} else {
			l.route, highest, labels = want.Route, max(highest, want.SID.Label), append(labels, l)
		}
	}
	for _, l := range f.ours { // deletions last
		if l.wanted != f.applies {
			l.route, labels = sr.Route{}, append(labels, l)
		}
	}

	f.write(labels, f.makeRoom(highest, room))
	for _, l := range kept {
		l.Forwarding, l.live, l.drifted = sr.Forwarding{Hops: l.installed}, nil, false
	}
	var undeleted error
	for _, l := range labels {
		switch {
		case l.wanted == f.applies:
			f.index(l)
		case l.installed == nil:
			delete(f.ours, l.value)
		case undeleted == nil:
			undeleted = fmt.Errorf("removing %s: %w", l.value.Noun(), l.Err)
		}
	}
	outcomes := make([]sr.Forwarding, len(wants))
	for i, want := range wants {
		outcomes[i] = f.ours[want.SID].Forwarding
	}
	return outcomes, undeleted
}

func (f *FIB) index(l *label) {
	for _, hop := range l.installed {
		if list := f.byLink[hop.Link]; len(list) == 0 || list[len(list)-1] != l {
			f.byLink[hop.Link] = append(list, l)
		}
	}
}

// LinkDown moves the labels that use a link to their other next hops or their
// backups, at once, and in the order in which they were wanted.
func (f *FIB) LinkDown(name string) {
	defer f.Changed(Links)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.wentDown[name] = true
	labels := f.byLink[name]
	delete(f.byLink, name)
	slices.SortFunc(labels, func(a, b *label) int { return cmp.Or(cmp.Compare(a.order, b.order), a.value.Compare(b.value)) })
	labels = slices.Compact(labels)
	f.write(labels, nil)
	for _, l := range labels {
		f.index(l)
	}
}

// write brings labels' routes into line with the links that are up. If noRoom
// is not nil, it stands in for the kernel's error, which would say less.
func (f *FIB) write(labels []*label, noRoom error) {
	// The kernel would let us replace a route that has become someone else's.
	unread := f.refresh(Labels, f.readLabels)
	var ops []LabelOp
	var written []*label
	for _, l := range labels {
		f.resolve(l)
		op := LabelOp{Replace, l.value, l.Hops}
		switch entry, taken := f.foreign.ForeignEntry(l.value); {
		case unread != nil:
			l.fail(unread)
			continue
		case taken:
			l.fail(fmt.Errorf("%w, with protocol %d", sr.ErrForeign, entry.Protocol))
			continue
		case l.Hops == nil && l.installed != nil:
			op.Action = Delete
		case slices.Equal(l.Hops, l.installed):
			l.drifted = false
			continue
		case l.installed == nil:
			op.Action = Create
		}
		ops, written = append(ops, op), append(written, l)
	}
	if len(ops) == 0 {
		return
	}
	keepCount := f.saveCounts(ops)
	failures := f.kernel.WriteLabels(ops)
	for i, l := range written {
		if err := failures[i]; err != nil && (ops[i].Action != Delete || !isAbsent(err)) { // an IPv6 route goes with its link
			f.Forget(Labels)
			if l.fail(fmt.Errorf("the kernel refused its route: %w", err)); noRoom != nil && !l.value.IsSRv6() {
				l.Err = noRoom
			}
			continue
		}
		if l.drifted && l.Hops != nil {
			f.repaired.Add(1)
		}
		l.installed, l.drifted = l.Hops, false
		keepCount(l)
	}
}

func (l *label) fail(err error) {
	l.Forwarding, l.live = sr.Forwarding{Hops: l.installed, Err: err}, nil
}

func (f *FIB) resolve(l *label) {
	live := sr.Live(l.route.Shares, f.up)
	if len(live) > 0 && l.Primary && sr.EqualShares(live, l.live) {
		l.live = live // lets go of the older plan
		return
	}
	// Our own slots come first: the kernel closes up those of a link that was deleted.
	current := l.Hops
	if current == nil {
		current = l.installed
	}
	l.live = live
	l.Hops, l.Primary, l.Err = l.route.Resolve(f.up, current)
}
