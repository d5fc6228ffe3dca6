// Package plan works out all that should exist from the newest state of each
// input: the labels and their routes, the policies, and where prefixes are
// steered. It does no I/O. The only thing that it changes is the label store's
// copy in memory, where it reserves and frees labels.
package plan

import (
	"net/netip"
	"sync"
	"time"

	"epe-agent/internal/advertise"
	"epe-agent/internal/alloc"
	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/igp"
	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

// Inputs are the state of the router at one moment.
type Inputs struct {
	Now    time.Time
	Config *config.Config

	// Router is what FRR last said, or nil if it has yet to answer.
	Router       *epe.Router
	FRRReachable bool
	// Sessions are FRR's sessions, and the exits that have no session. FRR's count
	// as down once it has been silent for too long.
	Sessions []epe.Session
	// OnLink names the link that each session's neighbor is on, where that is known.
	OnLink []string

	Kernel   sr.KernelView
	Matches  map[sr.Target]sr.Match // the kernel's routes to the other neighbors, and to first SIDs
	Utilized map[string]float64     // each link's load in bit/s, if that is advertised

	// HeldTraffic is that of the labels that have lost their exits, or nil if packets are not counted.
	HeldTraffic map[sr.Label]sr.HeldTraffic

	RIB  rib.Snapshot
	SRv6 SRv6Inputs
	IGP  igp.View // empty unless a path needs it
	// Verdicts are what the S-BFD probes have found. They are nil if none can be sent.
	Verdicts map[policy.ProbeKey]policy.ProbeVerdict

	Problems problem.List
	// Deadline is when the inputs will have changed by the passing of time alone.
	Deadline time.Time
}

// Memory is what one plan hands on to the next.
type Memory struct {
	// Started is the time of the first plan.
	Started time.Time
	// Waiting means that the agent has restarted, and that the controllers have
	// yet to send their paths again.
	Waiting bool
	// Inherited has the binding SIDs whose routes are still those from before the restart.
	Inherited map[sr.SID][]sr.NextHop
	// starts has each next hop that a label has led to during the wait, and whether one still does.
	starts map[sr.NextHop]bool

	igpRoutes map[sr.SID]igpRoute // of the labels that policies begin with
	selected  []policy.Policy     // the last plan's policies
	identity  advertise.Node      // the last AS and router ID that FRR gave
	holds     map[sr.SID]hold
	arrivals  map[sr.Label]arrivals
}

// FRRIdentity returns the last AS and router ID that FRR gave, without the overrides in [node].
func (m *Memory) FRRIdentity() advertise.Node { return m.identity }

// A Plan is all that should exist. It is not changed once made.
type Plan struct {
	Memory

	Peering *epe.Plan
	// SIDs are the labels in use, held or reserved, and the owners that could get none.
	SIDs      []*SID
	ByLabel   map[sr.Label]*SID
	ByPeering map[*epe.SID]*SID
	bySRv6    map[netip.Addr]*SID

	Exits advertise.Exits
	Links []advertise.Link
	// Unnamed says why a peer has no labelled unicast route, if any controller gets those.
	Unnamed map[*epe.Peer]string

	Policies []policy.Policy
	Steering []policy.Steering
	// Works is set while Waiting. It tells which next hops of the old routes still work.
	Works func(sr.NextHop) bool

	Probes     []policy.Probe
	reflection *policy.Reflection // without the peering SIDs, which depend on the kernel

	Problems problem.List
	// Deadline is when a plan made from the same inputs would differ.
	Deadline time.Time

	popsNull func() map[sr.NextHop]bool // made when first needed
	encaps   func() sentEncaps          // likewise
}

// A planner is a plan while it is being made.
type planner struct {
	*Plan
	in     *Inputs
	labels *alloc.Allocator
	pool   *alloc.Pool
	pins   map[sr.Label]bool // the labels that the rules pin to peering SIDs
}

// Make works out the plan. FRR must have answered at least once.
func Make(in *Inputs, labels *alloc.Allocator, memory Memory) *Plan {
	peering := epe.New(in.Config.Rules, in.Sessions, sr.Network{Links: in.Kernel.Links, Matches: in.Matches}, in.OnLink)
	size := len(peering.SIDs) + len(in.RIB.Entries)
	p := planner{in: in, labels: labels, pins: in.Config.Rules.Pins(), Plan: &Plan{
		Memory: memory, Peering: peering,
		SIDs: make([]*SID, 0, size), ByLabel: make(map[sr.Label]*SID, size), ByPeering: make(map[*epe.SID]*SID, len(peering.SIDs)),
		bySRv6: map[netip.Addr]*SID{},
	}}
	p.popsNull = sync.OnceValue(func() map[sr.NextHop]bool { return exitsPopNull(peering) })
	p.Problems.Add(peering.Problems...)
	p.openPool(size)
	p.planPeeringSIDs()
	p.planLinks()
	p.planLabeled()
	p.planPolicies()
	policies := p.Policies
	p.encaps = sync.OnceValue(func() sentEncaps { return listEncaps(policies) })
	p.planHolds()
	p.planReservations()
	p.reportArrivals()
	p.planReflector()
	return p.Plan
}

func (p *planner) replanAt(t time.Time) { p.Deadline = sr.Earliest(p.Deadline, t) }
