package rib

import "time"

// Restart is what a neighbor's OPEN says about graceful restart (RFC 4724 §3).
// The zero value stands for a neighbor without the capability.
type Restart struct {
	// Capable says that the capability was present, even if it listed no family.
	Capable bool
	// Restarted is the Restart State (R) bit.
	Restarted bool
	// Time is how long to keep the neighbor's routes after its connection is lost.
	Time time.Duration
	// Families are the policy families in which it can restart gracefully.
	// Preserved are those of them that have the Forwarding State (F) bit.
	Families, Preserved []Family
}

// AwaitEndOfRIB reports whether a speaker that has restarted is to defer route
// selection until this neighbor's End-of-RIB (RFC 4724 §4.1).
func (r Restart) AwaitEndOfRIB() bool { return r.Capable && !r.Restarted }
