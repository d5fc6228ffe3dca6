package fib

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

// A FIB caches what the kernel has, and writes the changes to it. Only the loop
// reads and applies, but events may be reported from any goroutine.
type FIB struct {
	kernel   Kernel
	wake     func()
	stale    atomic.Uint32 // the Parts that must be read again
	repaired atomic.Int64

	// mu guards what a failover needs, and is never held while waiting for
	// anything but the routes of labels and SRv6 SIDs.
	mu       sync.Mutex
	links    map[string]sr.Link // replaced, never changed
	wentDown map[string]bool    // links that have gone down since links was read
	ours     map[sr.SID]*label
	foreign  sr.KernelView // only its foreign routes, which are replaced and never changed
	byLink   map[string][]*label
	applies  int

	matches map[sr.Target]sr.Match
	watched atomic.Pointer[[]netip.Addr] // the addresses in matches, in order
	input   []string                     // the links on which MPLS input was last wanted

	source       *rib.RIB // knows which prefixes ask to be steered
	wakePrefixes func()
	groups       groups
	routes       routes
	events       routeEvents
	rivals       rivals

	rules   rules
	shields []shield // in the order of their SIDs
	source6 tunnelSource
}

// Parts are parts of the kernel's state.
type Parts uint32

// The parts that can go stale separately.
const (
	Links  Parts = 1 << iota
	Labels       // and SRv6 binding SIDs
	Matches
	NextHops
	Settings
	Rules
	// Routes are the steered ones. Reading them walks the kernel's whole IP table,
	// so they keep a schedule of their own, and are no part of Everything.
	Routes
	Everything = Links | Labels | Matches | NextHops | Settings | Rules
)

// New returns a FIB that has yet to read the kernel. It calls wake when the
// loop should look again.
func New(kernel Kernel, wake func()) *FIB {
	f := &FIB{kernel: kernel, wake: wake, wentDown: map[string]bool{}, ours: map[sr.SID]*label{}, byLink: map[string][]*label{}}
	f.groups.byKey, f.groups.inKernel = map[policy.Group]*wantedGroup{}, map[NextHopID]*group{}
	f.groups.foreign, f.groups.unowned, f.groups.counts.packets = map[NextHopID]bool{}, map[*group]bool{}, map[policy.Key]uint64{}
	f.routes.failed, f.routes.classic = map[sr.Destination]failure{}, map[string]*group{}
	f.Follow(rib.New(rib.Wake{Plan: wake, Prefixes: wake}, time.Now), wake)
	f.watched.Store(new([]netip.Addr))
	f.Forget(Everything)
	return f
}

// Follow has the FIB steer a RIB's prefixes. It calls wake when WritePrefixes
// has work. Follow must come before any event is reported.
func (f *FIB) Follow(source *rib.RIB, wake func()) { f.source, f.wakePrefixes = source, wake }

func (f *FIB) isStale(part Parts) bool { return Parts(f.stale.Load())&part != 0 }

// Forget has parts read again when they are next needed.
func (f *FIB) Forget(parts Parts) { f.stale.Or(uint32(parts)) }

// Changed reports that someone else has changed parts of the kernel.
func (f *FIB) Changed(parts Parts) {
	if parts&Links != 0 { // routes and next hops go with their links, and the kernel does not say so
		parts |= Matches | NextHops
	}
	f.Forget(parts)
	f.wake()
}

// isWatched reports whether a prefix contains an address whose route has been looked up.
func (f *FIB) isWatched(prefix netip.Prefix) bool {
	watched := *f.watched.Load()
	at, _ := slices.BinarySearchFunc(watched, prefix.Addr(), netip.Addr.Compare)
	return at < len(watched) && prefix.Contains(watched[at])
}

// nextHopChanged reports that someone else has changed a next-hop object. The
// kernel may change or delete its routes with no event for those. It does so just
// after this event, so the links are read first: that waits for the lock that it holds.
func (f *FIB) nextHopChanged(id NextHopID) {
	if id.InBlock() || len(*f.watched.Load()) > 0 {
		f.Changed(Links)
	}
}

// refresh runs read if the part is stale. A change during the read, or its
// failure, leaves the part stale.
func (f *FIB) refresh(part Parts, read func() error) error {
	if f.stale.And(^uint32(part))&uint32(part) == 0 {
		return nil
	}
	err := read()
	if err != nil {
		f.Forget(part)
	}
	return err
}

// Read returns the links and the MPLS table.
func (f *FIB) Read() (sr.KernelView, error) {
	if err := f.refresh(Links, f.readLinks); err != nil {
		return sr.KernelView{}, fmt.Errorf("reading the kernel's links: %w", err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.refresh(Labels, f.readLabels); err != nil {
		return sr.KernelView{}, err
	}
	view := f.foreign
	view.Links, view.Ours = f.links, make([]sr.SID, 0, len(f.ours))
	for value, l := range f.ours {
		if l.installed != nil || l.drifted {
			view.Ours = append(view.Ours, value)
		}
	}
	return view, nil
}

func (f *FIB) readLinks() error {
	f.mu.Lock()
	for name := range f.wentDown {
		f.wentDown[name] = false // still down, unless the kernel now says otherwise
	}
	f.mu.Unlock()
	links, err := f.kernel.Links()
	if err != nil {
		return err
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.wentDown, func(_ string, duringRead bool) bool { return !duringRead })
	if !maps.EqualFunc(links, f.links, func(a, b sr.Link) bool { return a.Index == b.Index }) {
		f.Forget(Labels) // routes name their links by index
	}
	for name, link := range links {
		if link.IsVRF && f.links != nil && f.links[name].Index != link.Index {
			f.Forget(Routes) // the VRF may have another table than before
		}
	}
	f.links = links
	return nil
}

// upNow returns a test of whether a link is up, which needs no lock.
func (f *FIB) upNow() func(link string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	links, wentDown := f.links, slices.Collect(maps.Keys(f.wentDown))
	return func(link string) bool { return links[link].Up && !slices.Contains(wentDown, link) }
}

// Hops returns the next hops that the kernel has for one of our labels.
func (f *FIB) Hops(value sr.SID) []sr.NextHop {
	f.mu.Lock()
	defer f.mu.Unlock()
	if l := f.ours[value]; l != nil {
		return l.installed
	}
	return nil
}

// Lookup asks the kernel for its route to a target.
func (f *FIB) Lookup(t sr.Target) (sr.Match, error) { return f.kernel.Match(t) }

func (f *FIB) up(link string) bool {
	_, wentDown := f.wentDown[link]
	return !wentDown && f.links[link].Up
}

// Match returns the kernel's routes to the targets, asking only about those
// that may have changed.
func (f *FIB) Match(targets []sr.Target) (map[sr.Target]sr.Match, error) {
	_ = f.refresh(Matches, func() error {
		f.matches = nil
		return nil
	})
	watched := make([]netip.Addr, len(targets))
	for i, t := range targets {
		watched[i] = t.Address
	}
	slices.SortFunc(watched, netip.Addr.Compare)
	f.watched.Store(&watched) // before asking, so that no change falls between

	matches := make(map[sr.Target]sr.Match, len(targets))
	for _, t := range targets {
		match, known := f.matches[t]
		if !known {
			var err error
			if match, err = f.kernel.Match(t); err != nil {
				f.matches = nil
				return nil, fmt.Errorf("looking up the route to %s: %w", t.Address, err)
			}
		}
		matches[t] = match
	}
	f.matches = matches
	return matches, nil
}

// Repairs counts the routes and settings that were put back after someone else
// had changed them.
func (f *FIB) Repairs() int { return int(f.repaired.Load()) }
