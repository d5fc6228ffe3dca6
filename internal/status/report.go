// Package status shows the agent to the outside: a Report, the control socket
// that serves it, and the metrics made from it. The JSON names here are an
// interface that scripts rely on. All text in a Report is safe to print.
package status

import (
	"net/netip"
	"time"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// A Report is the agent's state after one pass of its loop. The lists that were
// not asked for are nil.
type Report struct {
	Time     time.Time  `json:"time"`
	RouterID netip.Addr `json:"router_id,omitzero"`
	ASN      sr.ASN     `json:"asn,omitempty"`
	// Faults are what keeps the agent from doing its job. Warnings are the rest.
	Faults   []string `json:"faults"`
	Warnings []string `json:"warnings"`
	// Problems are the faults and the warnings, for programs to read.
	Problems []Problem `json:"problems"`

	FRRReachable bool     `json:"frr_reachable"`
	FRRDisabled  bool     `json:"frr_disabled,omitempty"` // frr.enable is false
	StoreWritten bool     `json:"store_written"`
	StoreDurable bool     `json:"store_durable"`
	Counting     bool     `json:"counting"`
	Range        sr.Range `json:"label_range"`
	RangeUsed    int      `json:"label_range_used"`
	Conflicts    int      `json:"conflicts"`
	Repairs      int      `json:"repairs"`
	// ICMPErrors is nil if the agent cannot send any.
	ICMPErrors *sr.ICMPErrors `json:"icmp_errors,omitempty"`
	// Reflector is nil unless sbfd.reflect is on.
	Reflector *Reflector `json:"reflector,omitempty"`

	SIDs        []SID        `json:"sids,omitzero"`
	Peers       []Peer       `json:"peers,omitzero"`
	Controllers []Controller `json:"controllers,omitzero"`
	Policies    []Policy     `json:"policies,omitzero"`
	Steering    []Steering   `json:"steering,omitzero"`

	// FRRSession brings bgpd's coloured routes. It comes with the controllers.
	FRRSession *Controller `json:"frr_session,omitempty"`
	// SteeredUncounted says why steered packets are not counted. It comes with the policies.
	SteeredUncounted string `json:"steered_uncounted_reason,omitempty"`
}

// A Problem is a fault or a warning.
type Problem struct {
	Kind    problem.Kind `json:"kind"`
	Subject string       `json:"subject"`
	Fault   bool         `json:"fault"`
	What    string       `json:"what"`
	Remedy  string       `json:"remedy,omitempty"`
}

// A Part is one of a Report's lists.
type Part string

// The parts. Policies brings Steering with it.
const (
	SIDs        Part = "sids"
	Peers       Part = "peers"
	Controllers Part = "controllers"
	Policies    Part = "policies"
	// Exits is Peers with only the exits that have no session.
	Exits Part = "exits"
	// BriefPolicies is Policies with only the lowest prefix of each group, as a full table has a million.
	BriefPolicies Part = "brief-policies"
	// PolicyStates is Policies without Steering. It costs nothing for each prefix.
	PolicyStates Part = "policy-states"
)

// The states of a SID.
const (
	Primary  = "primary"  // it forwards to its own exit
	Drained  = "drained"  // it is withdrawn for maintenance, and still forwards to its own exit
	Backup   = "backup"   // it is withdrawn, and forwards some other way for a while
	Down     = "down"     // it has no route
	Reserved = "reserved" // its owner is gone, and the label is kept for its return
	Planned  = "planned"  // no agent is running, and one would make it
)

// A SID is a label or an SRv6 binding SID, or an owner that could not be given one.
type SID struct {
	Label   sr.Label   `json:"label,omitempty"`
	SRv6SID netip.Addr `json:"srv6_sid,omitzero"`
	Index   *uint32    `json:"index,omitempty"`
	Kind    sr.Kind    `json:"kind"`
	// Peer names the owner: a neighbor, a gateway and its link, a set or a policy.
	Peer     string `json:"peer"`
	Neighbor string `json:"neighbor,omitempty"` // the session that it belongs to
	ASN      sr.ASN `json:"asn,omitempty"`
	VRF      string `json:"vrf,omitempty"`

	State  string    `json:"state"`
	Reason string    `json:"reason,omitempty"`
	Until  time.Time `json:"until,omitzero"` // when the backup or the reservation ends

	Pinned        bool   `json:"pinned"`
	Persistent    bool   `json:"persistent"`
	NotPersistent string `json:"not_persistent_reason,omitempty"`
	Weight        uint8  `json:"weight"`

	NextHops  []NextHop   `json:"next_hops"`
	Backups   [][]NextHop `json:"backups"`
	Members   []Member    `json:"members,omitempty"`
	Bandwidth float64     `json:"bandwidth_bps,omitempty"`
	Told      []string    `json:"advertised_to"`
	// NotLabeled says why labelled unicast cannot carry a PeerNode SID, if any controller gets that.
	NotLabeled string `json:"no_labeled_unicast_reason,omitempty"`
	// Count is nil where nothing is counted, which is not the same as zero.
	Count *sr.Count `json:"counters,omitempty"`
	Drops *sr.Drops `json:"drops,omitempty"`
	// MTU is the largest packet under the label that every next hop takes. A lookup by IP has none.
	MTU int `json:"mtu,omitempty"`
}

// ID returns the label or the SRv6 SID.
func (s SID) ID() sr.SID { return sr.SID{Label: s.Label, IPv6: s.SRv6SID} }

// A NextHop without a gateway is a lookup by IP.
type NextHop struct {
	Link    string       `json:"link"`
	Gateway netip.Addr   `json:"gateway,omitzero"`
	Push    []sr.Label   `json:"push,omitempty"`
	Encap   []netip.Addr `json:"encap,omitempty"` // SRv6 SIDs, in the order in which they are visited
	Share   float64      `json:"share,omitempty"` // of the route's slots
}

func (h NextHop) String() string {
	hop := sr.NextHop{Link: h.Link, Gateway: h.Gateway, Push: sr.NewStack(h.Push...)}
	if len(h.Encap) > 0 {
		hop.Encap = sr.NewEncap(false, h.Encap...)
	}
	return hop.String()
}

// A Member is a peer or an adjacency in a set.
type Member struct {
	Peer   string  `json:"peer"`
	Weight uint8   `json:"weight"`
	Share  float64 `json:"share"` // of the route's slots
}

// A Peer is one of FRR's neighbors, or an exit with no session.
type Peer struct {
	Neighbor    string     `json:"neighbor"`
	VRF         string     `json:"vrf"`
	ASN         sr.ASN     `json:"asn,omitempty"`
	RouterID    netip.Addr `json:"router_id,omitzero"`
	Description string     `json:"description,omitempty"`
	State       string     `json:"state"`
	Multihop    bool       `json:"multihop"`
	Exit        bool       `json:"exit"` // it is an [[exit]], and State says whether it answers ARP or ND
	Drained     bool       `json:"drained"`
	Labels      []sr.Label `json:"labels"`
	Reason      string     `json:"reason,omitempty"` // why it has no SID, or none that is advertised
	NotLabeled  string     `json:"no_labeled_unicast_reason,omitempty"`
}

// A Controller is a BGP session of the agent's.
type Controller struct {
	Name            string    `json:"name"`
	State           string    `json:"state"`
	Since           time.Time `json:"since,omitzero"`
	Reason          string    `json:"reason,omitempty"`
	GracefulRestart bool      `json:"graceful_restart"`
	Establishments  int       `json:"establishments"`
	Sent            int       `json:"nlris_sent"`
	Labeled         int       `json:"labeled_unicast_sent"` // of those
	Paths           int       `json:"paths_received"`
	Routes          int       `json:"routes_received"`
	Refused         int       `json:"refused_over_limit"`
	BadUpdates      int       `json:"bad_updates"`
}

// The states of a policy.
const (
	PolicyUp       = "up"
	PolicyDown     = "down"
	PolicyDropping = "dropping"
	PolicyWaiting  = "waiting" // its routes are those from before a restart
)

// A Policy is an SR Policy.
type Policy struct {
	Color          sr.Color   `json:"color"`
	Endpoint       netip.Addr `json:"endpoint"`
	Name           string     `json:"name,omitempty"`
	State          string     `json:"state"`
	Reason         string     `json:"reason,omitempty"`
	BindingSID     sr.Label   `json:"binding_sid,omitempty"`
	SRv6BindingSID netip.Addr `json:"srv6_binding_sid,omitzero"`
	Prefixes       int        `json:"steered_prefixes"`
	// Packets is nil where steered packets are not counted.
	Packets  *uint64   `json:"steered_packets,omitempty"`
	Priority uint8     `json:"priority"`
	Since    time.Time `json:"since"`   // when it came into its state
	Changes  int       `json:"changes"` // of its state, its active path or its next hops
	Paths    []Path    `json:"paths"`
}

// A Path is a candidate path, or what was sent as one.
type Path struct {
	Name          string   `json:"name,omitempty"`
	From          string   `json:"from"` // a controller, or "configuration"
	Originator    string   `json:"originator"`
	Discriminator uint32   `json:"discriminator"`
	Preference    uint32   `json:"preference"`
	BindingSID    sr.Label `json:"specified_binding_sid,omitempty"`
	SRv6SIDs      []string `json:"srv6_binding_sids,omitempty"`
	Active        bool     `json:"active"`
	Standby       bool     `json:"standby"`
	Valid         bool     `json:"valid"`
	Stale         bool     `json:"stale"`
	Reason        string   `json:"reason,omitempty"`
	Notes         []string `json:"notes,omitempty"`
	Lists         []List   `json:"segment_lists"`
}

// A List is a segment list.
type List struct {
	Weight   uint32    `json:"weight"`
	Segments []string  `json:"segments"`
	Reason   string    `json:"reason,omitempty"` // why it is invalid
	NextHops []NextHop `json:"next_hops,omitempty"`
	Since    time.Time `json:"since,omitzero"` // when it became valid or invalid
	Changes  int       `json:"changes"`        // of its validity or its next hops
	Probe    *Probe    `json:"probe,omitempty"`
	Room     *Room     `json:"room,omitempty"` // of a valid SRv6 list
}

// Room is the largest packet that a list carries over the smallest of its links at this router.
type Room struct {
	MTU      int    `json:"mtu"`
	Link     string `json:"link"`
	Overhead int    `json:"overhead"` // the bytes that the list adds to a packet
}

// What is done with a prefix's packets. After a restart it may also be PolicyWaiting.
const (
	Steered      = "steered"
	Dropped      = "dropped"
	PlainRouting = "plain routing"
)

// Steering is prefixes that ask for the same policies.
type Steering struct {
	Prefixes    []netip.Prefix `json:"prefixes"`
	PrefixCount int            `json:"prefix_count"`
	VRF         string         `json:"vrf"`
	Colors      []sr.Color     `json:"colors"`
	NextHop     netip.Addr     `json:"next_hop"`
	Policy      string         `json:"policy,omitempty"`
	Action      string         `json:"action"`
	Reason      string         `json:"reason,omitempty"`
}
