package sr

import (
	"errors"
	"net/netip"
	"slices"
)

// A KernelView is the kernel's links and MPLS table at one moment.
type KernelView struct {
	Links   map[string]Link
	Foreign map[Label]LabelEntry // other programs' MPLS routes
	// ForeignSRv6 are other programs' routes in the table of our SRv6 SIDs.
	ForeignSRv6 map[netip.Addr]LabelEntry
	Ours        []SID // in no order
}

// ForeignEntry returns another program's route for a SID, if it has one.
func (v KernelView) ForeignEntry(sid SID) (entry LabelEntry, taken bool) {
	if sid.IsSRv6() {
		entry, taken = v.ForeignSRv6[sid.IPv6]
	} else {
		entry, taken = v.Foreign[sid.Label]
	}
	return entry, taken
}

// IsForeign reports whether another program has a route for a SID.
func (v KernelView) IsForeign(sid SID) bool {
	_, taken := v.ForeignEntry(sid)
	return taken
}

// IsUp reports whether a link exists, is enabled and has carrier.
func (v KernelView) IsUp(link string) bool { return v.Links[link].Up }

// HasAddress reports whether an address is on one of the links, in any VRF.
func (v KernelView) HasAddress(address netip.Addr) bool {
	for _, link := range v.Links {
		if slices.ContainsFunc(link.Addresses, func(a Address) bool { return a.Local == address }) {
			return true
		}
	}
	return false
}

// A LabelEntry is a route in the kernel's MPLS table, or the route of an SRv6 SID.
type LabelEntry struct {
	Protocol uint8
	Hops     []NextHop
	Count    Count // of an SRv6 SID, since its route was last written
}

// Forwarding is what the kernel does with one of our labels.
type Forwarding struct {
	Hops []NextHop // none if it has no route
	// Primary means that the kernel has accepted the route, and that it leads
	// to the label's own exit and not to a backup.
	Primary bool
	Err     error
}

// ErrForeign is the error of a label that another program has taken.
var ErrForeign = errors.New("another program holds the label in the kernel")
