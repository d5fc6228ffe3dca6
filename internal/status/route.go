package status

import (
	"net/netip"

	"epe-agent/internal/sr"
)

// A Route says where packets to an address go.
type Route struct {
	Address netip.Addr `json:"address"`
	VRF     string     `json:"vrf"`
	Action  string     `json:"action"` // Steered, Dropped or PlainRouting
	Reason  string     `json:"reason,omitempty"`

	// These describe the prefix that steers it, or that asks to.
	Prefix  netip.Prefix `json:"prefix,omitzero"`
	From    string       `json:"from,omitempty"` // a controller, "bgpd" or "configuration"
	Colors  []sr.Color   `json:"colors,omitempty"`
	NextHop netip.Addr   `json:"next_hop,omitzero"`
	Policy  string       `json:"policy,omitempty"`

	// These describe the route that the kernel uses.
	KernelPrefix netip.Prefix `json:"kernel_prefix,omitzero"`
	NextHops     []NextHop    `json:"next_hops"`
}
