package rib

import (
	"net/netip"

	"epe-agent/internal/policy"
)

// An NLRI names a candidate path in BGP.
type NLRI struct {
	policy.Key
	Distinguisher uint32
}

// An Update is what one BGP UPDATE says.
type Update struct {
	WithdrawnPaths  []NLRI
	Paths           []*policy.CandidatePath
	WithdrawnRoutes []netip.Prefix
	Routes          []Routes
}

// Routes are prefixes that ask for the same policies.
type Routes struct {
	Prefixes []netip.Prefix
	Intent   policy.Intent
	Rank     policy.Rank
}

// A Family is one of the four kinds of thing that a controller sends.
type Family struct{ Paths, IPv6 bool }

// Families are the four.
var Families = []Family{{}, {IPv6: true}, {Paths: true}, {Paths: true, IPv6: true}}

// Limits bound what one controller may have in the RIB.
type Limits struct{ Paths, Routes int }

// Usage is what one controller has in the RIB.
type Usage struct {
	Paths, Routes int
	Refused       int // announcements beyond the limits, since it connected
}
