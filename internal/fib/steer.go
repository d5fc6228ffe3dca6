package fib

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/prefixmap"
	"epe-agent/internal/sr"
)

// Steering has two levels. A prefix's route points at a next-hop group, and the
// group's members are its policy's next hops. groups.go keeps the groups as the
// plan wants them, and routes.go keeps each prefix pointing at its group. So a
// change of path writes no prefix, and a new prefix writes no group.

// A GroupWant says where the packets of a group of prefixes should go. With
// neither shares nor Drop, its prefixes are left to plain routing.
type GroupWant struct {
	Group   policy.Group
	Shares  []sr.Share
	Standby []sr.Share // taken when no share has a link that is up
	Drop    bool
	// DropIfLost has the packets dropped if every link fails while no agent runs.
	DropIfLost bool
	// Policy is whom the packets are counted for.
	Policy policy.Key
}

func (w GroupWant) steers() bool { return w.Drop || len(w.Shares) > 0 }

// Wants are all the groups that there are, in the order in which to write them.
type Wants struct {
	Groups []GroupWant
	// Works is set during the wait after a restart. What the agent found in the
	// kernel then stays as it is, as long as all its next hops work.
	Works func(sr.NextHop) bool
	// SteeredOver is what the method of that name said when the groups were planned.
	SteeredOver map[netip.Addr]netip.Prefix
}

// ReadSteering brings the FIB's knowledge of the steered routes up to date, and
// reports whether the kernel has any. With findRivals it also follows the routes
// that zebra prefers to BGP's. It returns when it wants to be called again.
func (f *FIB) ReadSteering(now time.Time, findRivals bool) (found bool, next time.Time, err error) {
	if f.rivals.follow(findRivals) {
		f.routes.readAt = time.Time{}
	}
	if err := f.refresh(NextHops, f.readNextHops); err != nil {
		return false, next, fmt.Errorf("reading the kernel's next hops: %w", err)
	}
	if next, err = f.readRoutesIfDue(now); err != nil {
		return false, next, fmt.Errorf("reading the steered routes: %w", err)
	}
	return f.routes.installed.Len() > 0, next, nil
}

// Steer makes the groups those wanted, and then writes prefixes as WritePrefixes does.
func (f *FIB) Steer(wants Wants) (sr.Steered, error) {
	errShields := f.applyShielded(wants)
	f.routes.retryFailures(f.source)
	steered, err := f.WritePrefixes()
	return steered, errors.Join(errShields, err)
}

// WritePrefixes writes the routes of prefixes that have changed, but not so many
// that the loop is kept from its other work. It returns the state of each group
// of the last Steer. The error is that of things that could not be removed.
func (f *FIB) WritePrefixes() (sr.Steered, error) {
	f.takeRouteEvents()
	backlog := f.writeRoutes()
	err := f.collectGarbage()

	s := &f.groups
	s.mu.Lock()
	defer s.mu.Unlock()
	steered := sr.Steered{Backlog: backlog, Groups: make([]sr.SteeredGroup, len(s.wanted)), NoAnchor: s.members.noAnchor}
	for i, w := range s.wanted {
		steered.Groups[i] = sr.SteeredGroup{Routes: w.routes(), Held: w.held(), Err: w.err}
		if steered.Groups[i].Routes > s.limit {
			steered.SplitAt = s.limit
		}
	}
	for d, failure := range f.routes.failed {
		if w := s.byKey[failure.group]; w != nil {
			steered.Groups[w.index].Refuse(d, failure.err)
		} else if err == nil {
			err = fmt.Errorf("removing the steered route to %s: %w", d, failure.err)
		}
	}
	return steered, err
}

// Unanchor prepares the groups for a time without an agent. If a group's last
// link fails then, the kernel deletes it with its routes, and plain routing takes
// over. That takes one write for each family, and announces no route.
func (f *FIB) Unanchor() error {
	s := &f.groups
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wanted = nil // so that no failover writes an anchor again
	return errors.Join(s.members.remove(f.kernel, anchor.id(false)), s.members.remove(f.kernel, anchor.id(true)))
}

// RemoveSteering removes every steered route and next hop, and the anchor's device.
func (f *FIB) RemoveSteering() error {
	f.Forget(NextHops)
	if err := f.refresh(NextHops, f.readNextHops); err != nil {
		return err
	}
	if err := f.readRoutes(); err != nil {
		return err
	}
	groups := slices.Collect(maps.Values(f.groups.inKernel))
	f.vacate(groups)
	for _, g := range groups {
		if err := f.deleteGroup(g); err != nil {
			return err
		}
	}
	// Routes without a group are left. A dump can miss one, so two must find none.
	for empty := 0; empty < 2; empty++ {
		f.routes.installed = prefixmap.Map[*group]{}
		if err := f.readRoutes(); err != nil {
			return err
		}
		var ops []RouteOp
		for d, g := range f.routes.installed.All {
			ops, empty = append(ops, RouteOp{Action: Delete, Destination: d, Group: g.id}), -1
		}
		for i, err := range f.writeInBatches(ops) {
			if !isAbsent(err) {
				return fmt.Errorf("removing the steered route to %s: %w", ops[i].Destination, err)
			}
		}
	}
	f.groups.untidy = true
	return errors.Join(f.collectGarbage(), f.kernel.RemoveAnchorLink())
}

// RouteState says what has become of one prefix. It is for the loop's goroutine.
func (f *FIB) RouteState(d sr.Destination) sr.SteeredRoute {
	state := sr.SteeredRoute{Err: f.routes.failed[d].err, Beaten: f.rivals.has(d)}
	if g := f.routes.groupOf(d); g != nil {
		f.groups.mu.Lock()
		defer f.groups.mu.Unlock()
		state.Installed, state.Hops, state.Inherited = true, g.hops, f.routes.inherited.Has(d)
	}
	return state
}
