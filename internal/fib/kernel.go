// Package fib reads and programs the kernel's forwarding tables. It is given
// all that should exist and writes only the difference. It changes no route but
// those with its own protocol, and it moves labels to their backups by itself
// when a link fails, without waiting for the loop.
package fib

import (
	"net/netip"

	"epe-agent/internal/sr"
)

const (
	// Protocol marks the agent's routes. FRR has 11, 42 and 186 to 198.
	Protocol = 209
	// Metric is that of steered routes. FRR's is 20.
	Metric = 10
)

// A Kernel is Linux, or a model of it. The label methods and the others may be
// called at the same time.
type Kernel interface {
	Links() (map[string]sr.Link, error)
	Match(sr.Target) (sr.Match, error)
	// Prefixes returns our steered routes.
	Prefixes() (map[netip.Prefix]IPRoute, error)
	// WritePrefixes and WriteLabels return the failures by index.
	WritePrefixes([]PrefixOp) map[int]error

	Labels() (map[sr.Label]sr.LabelEntry, error)
	WriteLabels([]LabelOp) map[int]error

	// Setting and Set take a path under /proc/sys/net.
	Setting(path string) (int, error)
	Set(path string, value int) error
}

// An Action is what to do with a route.
type Action int

// Replace and Delete ignore whose an MPLS route is. Only Create is safe blind.
const (
	Create Action = iota
	Replace
	Delete
)

// A LabelOp changes one MPLS route.
type LabelOp struct {
	Action Action
	Label  sr.Label
	Hops   []sr.NextHop
}

// An IPRoute is the next hops of a steered route, in order. With none, it is a
// blackhole.
type IPRoute []WeightedHop

// A WeightedHop has a weight from 1 to 256.
type WeightedHop struct {
	sr.NextHop
	Weight int
}

// A PrefixOp changes one steered route.
type PrefixOp struct {
	Action Action
	Prefix netip.Prefix
	Route  IPRoute
}
