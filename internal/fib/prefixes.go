package fib

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// A Steer is prefixes that share a route.
type Steer struct {
	// Prefixes is never empty, and never changed: the same slice means the same
	// prefixes, so a Steer that is as it was costs nothing for each of them.
	Prefixes []netip.Prefix
	// With no shares, the prefixes are dropped.
	Shares []sr.Share
}

// A batch is a Steer as it was applied, or a route that was found in the kernel.
type batch struct {
	Steer
	route  IPRoute
	wanted int
	failed Failure
}

// A Failure is the prefixes of a Steer that the kernel refused.
type Failure struct {
	Count int
	Err   error // of the first
}

type steered struct {
	installed map[netip.Prefix]*batch
	batches   map[*netip.Prefix]*batch // by their first prefix's place in memory
	applies   int
}

// HasSteered reports whether the kernel has any steered route.
func (f *FIB) HasSteered() (bool, error) {
	err := f.refresh(Prefixes, f.readPrefixes)
	return len(f.steered.installed) > 0, err
}

func (f *FIB) readPrefixes() error {
	routes, err := f.kernel.Prefixes()
	if err != nil {
		return fmt.Errorf("reading the steered routes: %w", err)
	}
	s := &f.steered
	if s.installed == nil {
		s.installed, s.batches = map[netip.Prefix]*batch{}, map[*netip.Prefix]*batch{}
	}
	for prefix, b := range s.installed {
		if route, found := routes[prefix]; found && slices.Equal(route, b.route) {
			delete(routes, prefix)
		} else {
			b.failed.Count++ // has it written again
			delete(s.installed, prefix)
			f.repaired.Add(1)
		}
	}
	for prefix, route := range routes {
		b := &batch{Steer: Steer{Prefixes: []netip.Prefix{prefix}}, route: route}
		s.installed[prefix], s.batches[&b.Prefixes[0]] = b, b
	}
	return nil
}

// Steer makes our IP routes those of the steers, and returns what failed of each.
func (f *FIB) Steer(steers []Steer) ([]Failure, error) {
	s := &f.steered
	// A router that steers nothing need not walk its routing table, except once.
	if len(steers) == 0 && s.installed != nil && len(s.batches) == 0 {
		return nil, nil
	}
	if err := f.refresh(Prefixes, f.readPrefixes); err != nil {
		return nil, err
	}
	s.applies++
	var ops []PrefixOp
	var owners, gone []*batch
	applied := make([]*batch, len(steers))
	for i, steer := range steers {
		old := s.batches[&steer.Prefixes[0]]
		if old != nil && old.failed.Count == 0 && sr.EqualShares(old.Shares, steer.Shares) {
			old.wanted, old.Shares, applied[i] = s.applies, steer.Shares, old
			continue
		}
		if old != nil {
			gone = append(gone, old)
		}
		b := &batch{Steer: steer, route: weigh(steer.Shares), wanted: s.applies}
		s.batches[&steer.Prefixes[0]], applied[i] = b, b
		for _, prefix := range steer.Prefixes {
			switch have := s.installed[prefix]; {
			case have == nil:
				ops, owners = append(ops, PrefixOp{Create, prefix, b.route}), append(owners, b)
			case !slices.Equal(have.route, b.route):
				ops, owners = append(ops, PrefixOp{Replace, prefix, b.route}), append(owners, b)
			default:
				s.installed[prefix] = b
			}
		}
	}
	f.writePrefixes(ops, owners)

	maps.DeleteFunc(s.batches, func(_ *netip.Prefix, b *batch) bool {
		if b.wanted != s.applies {
			gone = append(gone, b)
		}
		return b.wanted != s.applies
	})
	failures := make([]Failure, len(steers))
	for i, b := range applied {
		failures[i] = b.failed
	}
	return failures, f.removePrefixes(gone)
}

func (f *FIB) writePrefixes(ops []PrefixOp, owners []*batch) {
	failures := f.send(ops)
	for i, op := range ops {
		err, b := failures[i], owners[i]
		if err == nil {
			f.steered.installed[op.Prefix] = b
			continue
		}
		if errors.Is(err, fs.ErrExist) {
			err = fmt.Errorf("another program has a route with metric %d", Metric)
		}
		if b.failed.Count++; b.failed.Err == nil {
			b.failed.Err = fmt.Errorf("%s: %w", op.Prefix, err)
		}
	}
}

// removePrefixes deletes the routes that no newer batch has taken over. That
// includes one that could not be replaced: plain routing is better than a path
// that is no longer wanted.
func (f *FIB) removePrefixes(gone []*batch) (first error) {
	s := &f.steered
	var ops []PrefixOp
	for _, b := range gone {
		for _, prefix := range b.Prefixes {
			if s.installed[prefix] == b {
				ops = append(ops, PrefixOp{Action: Delete, Prefix: prefix})
			}
		}
	}
	failures := f.send(ops)
	for i, op := range ops {
		if err := failures[i]; err != nil {
			b := &batch{Steer: Steer{Prefixes: []netip.Prefix{op.Prefix}}, route: s.installed[op.Prefix].route}
			s.installed[op.Prefix], s.batches[&b.Prefixes[0]] = b, b
			f.Forget(Prefixes)
			first = fmt.Errorf("removing the steered route to %s: %w", op.Prefix, err)
		} else {
			delete(s.installed, op.Prefix)
		}
	}
	return first
}

func (f *FIB) send(ops []PrefixOp) map[int]error {
	if len(ops) == 0 {
		return nil
	}
	failures := f.kernel.WritePrefixes(ops)
	for i, op := range ops { // we get no events for our own changes
		if failures[i] == nil {
			f.RouteChanged(op.Prefix)
		}
	}
	return failures
}

// weigh turns shares into the weights of an IP route: exact ones if the ratio
// fits in 256, and the nearest otherwise.
func weigh(shares []sr.Share) IPRoute {
	weights, most := map[sr.NextHop]float64{}, 0.0
	for _, s := range shares {
		for _, hop := range s.Hops {
			weights[hop] += s.Weight / float64(len(s.Hops))
			most = max(most, weights[hop])
		}
	}
	hops := slices.SortedFunc(maps.Keys(weights), sr.NextHop.Compare)
	scale := 1.0
	for scale < 256 && slices.ContainsFunc(hops, func(hop sr.NextHop) bool {
		w := scale * weights[hop] / most
		return w < 0.5 || math.Abs(w-math.Round(w)) > 1e-9
	}) {
		scale++
	}
	route := make(IPRoute, len(hops))
	for i, hop := range hops {
		route[i] = WeightedHop{hop, int(max(1, math.Round(scale*weights[hop]/most)))}
	}
	return route
}
