package policy

import (
	"net/netip"
	"slices"
	"time"

	"epe-agent/internal/sr"
)

// A ProbeRule says how the segment lists of some policies are probed with S-BFD.
type ProbeRule struct {
	Colors   []sr.Color // every colour, if there are none
	Endpoint netip.Addr // every endpoint, if it is not valid
	ProbeTimers
	// Exit means that each list's last label is a peering SID at the endpoint.
	Exit bool
	// Discriminator is 0, and ReplyFrom not valid, where the endpoint decides.
	Discriminator uint32
	ReplyFrom     netip.Addr
}

// Matches reports whether the rule is for a policy.
func (r *ProbeRule) Matches(key Key) bool {
	return (len(r.Colors) == 0 || slices.Contains(r.Colors, key.Color)) && (!r.Endpoint.IsValid() || r.Endpoint == key.Endpoint)
}

// ProbeTimers say how soon a probe's verdict changes.
type ProbeTimers struct {
	Interval    time.Duration
	Multiplier  uint8
	HoldDown    time.Duration // how long a list that has failed must answer before it is used again
	RestartHold time.Duration // how long a list stays in use after its reflector has said AdminDown
}

// DetectionTime is the shortest silence that is a failure.
func (t ProbeTimers) DetectionTime() time.Duration { return t.Interval * time.Duration(t.Multiplier) }

// A ProbeKey is what a probe tests. Lists with the same key share one probe. It
// holds no next hop, so a probe lasts through the IGP's changes.
type ProbeKey struct {
	// Labels lead to the reflector. The first is as this router reads it.
	Labels sr.Stack
	// Encap leads there in place of labels, for an SRv6 list.
	Encap         sr.Encap
	Discriminator uint32
	// ReplyFrom is the only address whose replies count, unless it is unspecified.
	// Its family is that of the probe's packets.
	ReplyFrom netip.Addr
}

// A Probe is an S-BFD session that should run.
type Probe struct {
	ProbeKey
	ProbeTimers
	Source      netip.Addr
	OuterSource netip.Addr // with Encap
	// Paused means that the first segment leads nowhere, so there is nothing to learn.
	Paused bool
}

// IsLabelled reports whether the probe is of an MPLS list.
func (p Probe) IsLabelled() bool { return p.Encap == "" }

// Liveness is what a probe has found.
type Liveness uint8

// The states of a probe.
const (
	ProbePending    Liveness = iota // its first reply is awaited
	ProbeUnanswered                 // its first reply is overdue
	ProbeUp
	ProbeRestarting // the reflector has said AdminDown, and RestartHold is running
	ProbeDown
	ProbeRecovering // it has replies again, and HoldDown is running
)

func (l Liveness) String() string {
	return [...]string{"pending", "unanswered", "up", "restarting", "down", "recovering"}[l]
}

// Alive reports whether a list in this state may carry traffic.
func (l Liveness) Alive() bool { return l == ProbeUp || l == ProbeRestarting }

// A ProbeVerdict is a probe's state, and what is known of why it is not up.
type ProbeVerdict struct {
	State     Liveness
	AdminDown bool       // the latest reply said so
	Stranger  netip.Addr // the latest reply came from here, and so did not count
}

// ProbeStats are a probe's figures. They change too often to be an input of the plan.
type ProbeStats struct {
	RoundTrip                time.Duration // 0 until it has been measured
	Sent, Received, Failures uint64
}

// A Reflection is what this router's reflector should answer.
type Reflection struct {
	Links          map[string]int // the links on which probes may arrive, with their indexes
	Discriminators map[uint32]bool
	// Labels are those that end at this router, such as its own node SID. A
	// probe under any other is on its way elsewhere.
	Labels map[sr.Label]bool
	// Addresses are this router's own, to which a probe may be routed by IP.
	Addresses map[netip.Addr]bool
	// Source4 and Source6 are where replies to the other probes come from.
	Source4, Source6 netip.Addr
	Allow            []netip.Prefix // the initiators that are answered; all, if there are none
	MaxRate          int            // replies a second
}

// ReflectorStats count the probes that have reached the reflector, by what became of them.
type ReflectorStats struct {
	Answered    uint64
	Unknown     uint64 // for a discriminator that is not ours, or whose exit is down or drained
	Refused     uint64 // malformed, or from a source that is not allowed
	RateLimited uint64
	Unsent      uint64 // the reply could not be routed

	LastRateLimited, LastUnsent time.Time
	UnsentTo                    netip.Addr
}
