package plan

import (
	"errors"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// An Outcome is what became of a plan: one value from each stage that carries it out.
type Outcome struct {
	// Counting means that the SIDs' packets are being counted.
	Counting  bool
	Stored    Stored
	Installed Installed
	Steered   Steered
	// Told holds each controller's table, by the controller's name.
	Told     map[string]map[string]string
	Problems problem.List
}

// Stored is what became of a plan in the label store.
type Stored struct {
	Err      error  // of writing the store
	Volatile string // why the store does not outlive a reboot, if it does not
	Durable  []bool // for each SID, whether its label would outlive a reboot in the store
}

// NotDurable is Stored.Volatile when the configuration says not to rely on the store.
const NotDurable = "labels.durable is false"

// Persistent reports whether a SID may have the P flag.
func (s Stored) Persistent(sid *SID) bool { return sid.Pinned() || s.Durable[sid.Index] }

// Installed is what became of a plan's labels and SRv6 SIDs in the kernel.
type Installed struct {
	Labels []sr.Forwarding // for each SID
	// NoMPLSInput and NoSRv6Input say why no packet of that dataplane can come in
	// from the core, if none can.
	NoMPLSInput, NoSRv6Input error
}

// Steered is what became of a plan's steering in the kernel. Its groups are in
// the order of Plan.Steering. It changes between plans, as prefixes come and go.
type Steered struct {
	sr.Steered
	Problems problem.List
}

// Of returns what the kernel does with a SID's label.
func (i Installed) Of(sid *SID) sr.Forwarding { return i.Labels[sid.Index] }

// WhyUnreachable returns why no packet from the core can reach a binding SID,
// or nil if one can. Its policy still carries the prefixes that are steered here.
func (i Installed) WhyUnreachable(sid sr.SID) error {
	switch {
	case !sid.IsSet():
		return nil
	case sid.IsSRv6():
		return i.NoSRv6Input
	default:
		return i.NoMPLSInput
	}
}

// ErrLinksDown is the error of a route whose links failed after it was planned.
var ErrLinksDown = errors.New("its links have just gone down")

// WhyNotProvisioned returns why the kernel does not forward by a policy's
// active path, or nil if it does.
func (i Installed) WhyNotProvisioned(p *Plan, chosen *policy.Policy) error {
	switch s := p.Find(chosen.BindingSID); {
	case s == nil || !s.Routed || i.Of(s).Primary:
		return nil
	case i.Of(s).Err != nil:
		return i.Of(s).Err
	case chosen.Repairing:
		return nil
	default:
		return ErrLinksDown
	}
}
