package plan

import (
	"fmt"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// A headend answers policy selection's questions about this router.
type headend struct {
	*planner
	names map[segmentName]sr.Label // made when first needed
}

// route returns where a SID leads from this router, over links that are up.
func (h *headend) route(sid sr.SID) []sr.Share {
	if sid.IsSRv6() {
		return h.routeSRv6(sid.IPv6)
	}
	label := sid.Label
	foreign, taken := h.in.Kernel.Foreign[label]
	if s := h.ByLabel[label]; s != nil && !taken {
		return s.Route.Shares
	}
	// A controller that names our label means our exit, whoever has overwritten it.
	if _, ours := h.labels.Record(sid); ours || !taken {
		return nil
	}
	hops := slices.DeleteFunc(slices.Clone(foreign.Hops), func(hop sr.NextHop) bool {
		link := h.in.Kernel.Links[hop.Link]
		isLookup := link.Name == sr.Loopback || link.IsVRF
		return !link.Up || !hop.Gateway.IsValid() && !isLookup
	})
	if len(hops) == 0 {
		return nil
	}
	return []sr.Share{{Weight: 1, Hops: hops}}
}

// unavailable says why a policy may not have a SID as its binding SID.
func (h *headend) unavailable(sid sr.SID, key policy.Key) string {
	record, reserved := h.labels.Record(sid)
	switch label := sid.Label; {
	case sid.IsSRv6() && h.outsideLocator(sid.IPv6) != "":
		return h.outsideLocator(sid.IPv6)
	case !sid.IsSRv6() && (label < sr.MinLabel || label > sr.MaxLabel):
		return fmt.Sprintf("it is not from %d to %d", sr.MinLabel, sr.MaxLabel)
	case h.in.Config.Node.SRGB.Contains(label):
		return "it is in the SRGB"
	case h.in.Kernel.IsForeign(sid):
		return "another program holds it in the kernel"
	case reserved && record.Owner == key.Owner():
		return ""
	case reserved && record.Kind != sr.Unknown:
		return "it is reserved for " + record.Owner.String()
	case h.pins[label]:
		return "it is pinned to a peering SID"
	}
	if err := h.labels.MayBind(sid, h.pool); err != nil {
		return err.Error()
	}
	return ""
}
