package sr

import "errors"

// A KernelView is the kernel's links and MPLS table at one moment.
type KernelView struct {
	Links   map[string]Link
	Foreign map[Label]LabelEntry // other programs' MPLS routes
	Ours    []Label              // in no order
}

// IsUp reports whether a link exists, is enabled and has carrier.
func (v KernelView) IsUp(link string) bool { return v.Links[link].Up }

// A LabelEntry is a route in the kernel's MPLS table.
type LabelEntry struct {
	Protocol uint8
	Hops     []NextHop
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
