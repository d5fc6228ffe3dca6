package show

import (
	"fmt"

	"epe-agent/internal/status"
)

// Route writes where packets to an address go, and why.
func (s Screen) Route(r *status.Route) {
	s.printf("%s: %s\n", s.paint(bold, inVRF(r.Address.String(), r.VRF)), s.paint(colors[r.Action], r.Action))
	if r.Prefix.IsValid() {
		s.field("prefix", r.Prefix.String())
	}
	if r.From != "" {
		s.field("from", r.From)
		s.field("colors", fmt.Sprintf("%s, with next hop %s", join(r.Colors, ", "), r.NextHop))
	}
	s.field("policy", r.Policy)
	switch {
	case r.Action != status.PlainRouting:
		s.field("note", r.Reason)
	case r.KernelPrefix.IsValid():
		s.field("not steered", r.Reason)
		s.field("route", r.KernelPrefix.String())
	default:
		s.field("not steered", r.Reason)
		s.field("route", "the kernel has none")
	}
	for _, hop := range r.NextHops {
		if hop.Gateway.IsValid() {
			s.field("next hop", withShare(hop))
		} else {
			s.field("next hop", "on the link "+hop.Link)
		}
	}
}
