package fib

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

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
	// anything but the MPLS table.
	mu       sync.Mutex
	links    map[string]sr.Link // replaced, never changed
	wentDown map[string]bool    // links that have gone down since links was read
	ours     map[sr.Label]*label
	foreign  map[sr.Label]sr.LabelEntry // replaced, never changed
	byLink   map[string][]*label
	applies  int

	matches map[sr.Target]sr.Match
	watched atomic.Pointer[[]netip.Addr] // the addresses in matches, in order
	steered steered
	input   []string // the links on which MPLS input was last wanted
}

// Parts are parts of the kernel's state.
type Parts uint32

// The parts that can go stale separately.
const (
	Links Parts = 1 << iota
	Labels
	Matches
	Prefixes
	Settings
	Everything = Links | Labels | Matches | Prefixes | Settings
)

// New returns a FIB that has yet to read the kernel. It calls wake when the
// loop should look again.
func New(kernel Kernel, wake func()) *FIB {
	f := &FIB{kernel: kernel, wake: wake, wentDown: map[string]bool{}, ours: map[sr.Label]*label{}, byLink: map[string][]*label{}}
	f.watched.Store(new([]netip.Addr))
	f.Forget(Everything)
	return f
}

// Forget has parts read again when they are next needed.
func (f *FIB) Forget(parts Parts) { f.stale.Or(uint32(parts)) }

// Changed reports that someone else has changed parts of the kernel.
func (f *FIB) Changed(parts Parts) {
	if parts&Links != 0 { // routes go with their links, and the kernel does not say so
		parts |= Matches | Prefixes
	}
	f.Forget(parts)
	f.wake()
}

// RouteChanged reports a change to an IP route. On a router with a full table
// nearly all are of no concern, and cost one search.
func (f *FIB) RouteChanged(prefix netip.Prefix) {
	watched := *f.watched.Load()
	if at, _ := slices.BinarySearchFunc(watched, prefix.Addr(), netip.Addr.Compare); at < len(watched) && prefix.Contains(watched[at]) {
		f.Changed(Matches)
	}
}

// nextHopDeleted reports that a next-hop object has gone. The kernel takes it out
// of its IPv4 routes, or deletes them, with no event for those. It does so just after
// this event, so the links are read first: that waits for the lock that it holds.
func (f *FIB) nextHopDeleted() {
	if len(*f.watched.Load()) > 0 {
		f.Forget(Links | Matches)
		f.wake()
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
	view := sr.KernelView{Links: f.links, Foreign: f.foreign, Ours: make([]sr.Label, 0, len(f.ours))}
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
	f.links = links
	return nil
}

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
