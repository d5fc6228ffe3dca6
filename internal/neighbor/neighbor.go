// Package neighbor describes the agent's own BGP sessions as plain values: how
// each is set up, and what state it is in. The configuration and the reports use
// them without depending on the sessions themselves.
package neighbor

import (
	"net/netip"
	"time"

	"epe-agent/internal/sr"
)

// Config is all that shapes a session: to change any of it is to start anew.
type Config struct {
	Name     string
	Remote   netip.AddrPort
	Source   netip.Addr     // optional
	Listen   netip.AddrPort // if valid, the controller dials us
	Password Secret
	Hops     uint8 // GTSM: the most hops to the controller, or 0 for off

	LocalID           netip.Addr
	LocalAS, RemoteAS sr.ASN
	HoldTime          time.Duration
	RestartTime       time.Duration // 0: do not offer to restart gracefully
	AcceptPolicies    bool
	LabeledUnicast    bool // offer that too (RFC 8277), in both families
	// UnicastOnly makes it a session for coloured routes alone, with no BGP-LS and no SR Policy.
	UnicastOnly bool
}

// A Secret is text that does not print.
type Secret string

func (Secret) String() string { return "(hidden)" }

// Status is the state of a session.
type Status struct {
	State                    string
	Since                    time.Time
	LastError                string
	Establishments           int
	BadUpdates               int
	Disabled                 string // why a family is ignored
	LinkState                bool   // the controller takes BGP-LS
	LabeledIPv4, LabeledIPv6 bool   // and labelled unicast
	GracefulRestart          bool   // and will keep our routes while we restart
	// Sent is the table that was last written to the controller in full.
	Sent        map[string]string
	SentLabeled sr.LabeledRoutes
}

// Established is the State of a session that is up.
const Established = "Established"
