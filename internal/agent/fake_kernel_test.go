package agent

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"syscall"

	"epe-agent/internal/fib"
	"epe-agent/internal/prefixmap"
	"epe-agent/internal/sr"
)

// A fakeKernel behaves as Linux was measured to. Where the agent would break a
// promise by a call, it says so through violated.
type fakeKernel struct {
	links    map[string]sr.Link
	routes   map[sr.Target]sr.Match
	labels   map[sr.Label]sr.LabelEntry
	steered  map[sr.Destination][]fib.IPRoute // the routes with our metric; the first is used
	nextHops map[fib.NextHopID]fib.NextHopObject
	settings map[string]int
	fakeSRv6
	writes      int
	routeWrites int // those of them that were of prefixes
	groupLimit  int

	hazard   func() error  // may fail the call, or crash the agent
	skips    func() bool   // whether a dump misses a route
	missed   prefixmap.Set // the routes that some dump has skipped
	violated func(format string, args ...any)
	written  func(fib.LabelOp)
}

func (k *fakeKernel) Links() (map[string]sr.Link, error) { return maps.Clone(k.links), k.hazard() }

func (k *fakeKernel) Match(t sr.Target) (sr.Match, error) { return k.match(t), k.hazard() }

func (k *fakeKernel) match(t sr.Target) sr.Match {
	match := k.routes[t]
	if t.Address.Is6() {
		match = k.matchIGP6(t.Address)
	}
	for _, link := range k.links {
		for _, a := range link.Addresses {
			if link.VRF == t.VRF && a.Subnet.Contains(t.Address) {
				match = sr.Match{Prefix: a.Subnet, Hops: []sr.NextHop{{Link: link.Name}}}
			}
		}
	}
	for d, routes := range k.steered {
		if t.VRF == d.VRF && routes[0].Ours() && d.Prefix.Contains(t.Address) && d.Prefix.Bits() > match.Prefix.Bits() {
			match = sr.Match{Prefix: d.Prefix, Ours: true}
		}
	}
	return k.applyRules(t.Address, match)
}

func (k *fakeKernel) Labels() (map[sr.Label]sr.LabelEntry, error) {
	return maps.Clone(k.labels), k.hazard()
}

func each[T any](k *fakeKernel, ops []T, do func(T) error) map[int]error {
	failures := map[int]error{}
	for i, op := range ops {
		err := k.hazard()
		if err == nil {
			err = do(op)
		}
		if k.writes++; err != nil {
			failures[i] = err
		}
		k.checkNoRecursion()
	}
	return failures
}

func (k *fakeKernel) WriteLabels(ops []fib.LabelOp) map[int]error {
	return each(k, ops, func(op fib.LabelOp) error {
		old, exists := k.labels[op.Label]
		switch {
		case op.IsSRv6():
			return k.writeSID(op)
		case slices.ContainsFunc(op.Hops, func(h sr.NextHop) bool { return h.Encap != "" }):
			k.violated("label %d was given the SRv6 next hops %v", op.Label, op.Hops)
		case int(op.Label) >= k.settings[fib.LabelSpace], len(op.Hops) > 169:
			return syscall.EINVAL
		case slices.ContainsFunc(op.Hops, func(h sr.NextHop) bool { return k.links[h.Link].Name == "" }):
			return syscall.ENODEV
		case exists && op.Action == fib.Create:
			return syscall.EEXIST
		case exists && old.Protocol != fib.Protocol: // which the kernel allows
			k.violated("promise 5: label %d of protocol %d was changed", op.Label, old.Protocol)
		}
		if k.written(op); op.Action == fib.Delete {
			delete(k.labels, op.Label)
		} else {
			k.labels[op.Label] = sr.LabelEntry{Protocol: fib.Protocol, Hops: slices.Clone(op.Hops)}
		}
		return nil
	})
}

func (k *fakeKernel) Setting(path string) (int, error) {
	if k.noMPLS && strings.HasPrefix(path, "mpls/") {
		return 0, fs.ErrNotExist
	}
	return k.settings[path], k.hazard()
}

func (k *fakeKernel) Set(path string, value int) error {
	if err := k.hazard(); err != nil {
		return err
	}
	if path == fib.LabelSpace && value < k.settings[path] {
		k.violated("promise 5: platform_labels was lowered to %d", value)
	}
	if path != fib.LabelSpace && value == 1 && path != fib.InputSetting("core") && path != fib.InputSetting("lo") {
		k.violated("promise 6: %s was switched on", path)
	}
	k.settings[path] = value
	return nil
}

// removeLink takes a link's next hops out of every route, and deletes the routes that have no other.
func (k *fakeKernel) removeLink(name string) {
	delete(k.links, name)
	delete(k.settings, fib.InputSetting(name))
	for label, entry := range k.labels {
		entry.Hops = slices.DeleteFunc(slices.Clone(entry.Hops), func(h sr.NextHop) bool { return h.Link == name })
		if k.labels[label] = entry; len(entry.Hops) == 0 {
			delete(k.labels, label)
		}
	}
	k.loseCarrier(name)
}

type fakeDisk struct {
	data   []byte
	broken bool
	failed bool // the last write did
	hazard func() error
}

func (d *fakeDisk) Read() ([]byte, error) {
	if d.data == nil {
		return nil, fs.ErrNotExist
	}
	return d.data, nil
}

// Write may fail, or the agent die, on either side of the rename.
func (d *fakeDisk) Write(data []byte) error {
	d.failed = true
	if err := d.hazard(); err != nil || d.broken {
		return errors.Join(err, syscall.ENOSPC)
	}
	d.data = data
	err := d.hazard()
	d.failed = err != nil
	return err
}

func (*fakeDisk) Volatile() string { return "" }
func (*fakeDisk) String() string   { return "the store" }
