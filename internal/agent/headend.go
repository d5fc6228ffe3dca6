package agent

import (
	"fmt"
	"slices"

	"epe-agent/internal/alloc"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// planPolicies chooses each policy's path, and gives it its binding SID.
func (l *Loop) planPolicies(p *pass, pool *alloc.Pool, pins map[sr.Label]bool) {
	// After a restart we know fewer paths than the kernel is forwarding by, until
	// the controllers have sent theirs again.
	deadline := l.started.Add(p.config.PolicyWait)
	l.frozen = l.frozen && p.now.Before(deadline) && p.awaited != ""
	if p.frozen = l.frozen; p.frozen {
		p.wakeAt(deadline)
		p.warn("policy routes stay as they were before the restart, until %s has sent End-of-RIB or %s have passed", p.awaited, p.config.PolicyWait)
	}

	h := headend{Loop: l, pass: p, pool: pool, pins: pins}
	p.policies = policy.Select(p.entries, policy.Headend{
		Route: h.route, Named: h.named, Unavailable: h.unavailable,
		Bound: func(key policy.Key) sr.Label { return l.labels.Label(key.Owner()) },
	})
	p.steering = policy.Steer(p.groups, p.policies)
	segments := make([]segment, len(p.policies))
	for i := range p.policies {
		chosen := &p.policies[i]
		for _, path := range chosen.Paths {
			if path.Alert != "" && !path.Shutdown && (path.SpecifiedOnly || chosen.Active != nil && path.CandidatePath == chosen.Active.CandidatePath) {
				p.conflicts++
				p.warn("policy %s, path with preference %d: %s", chosen.Key, path.Preference, path.Alert)
			}
		}
		if chosen.Active == nil || p.frozen {
			continue
		}
		s := &segments[i]
		*s = segment{Claim: &sr.Claim{Owner: chosen.Owner(), Pin: chosen.BindingSID}, policy: chosen}
		if chosen.Dropping {
			s.why = "the policy is invalid, and drops its traffic"
			l.assign(p, s, pool, nil)
		} else {
			l.assign(p, s, pool, &sr.Route{Shares: chosen.Active.Shares, Backups: chosen.Standby()})
		}
		if chosen.BindingSID != s.label { // another policy may begin with the new label
			chosen.BindingSID = s.label
			p.wakeAt(p.now)
		}
	}
}

// A headend answers policy selection's questions about this router.
type headend struct {
	*Loop
	pass  *pass
	pool  *alloc.Pool
	pins  map[sr.Label]bool
	names map[name]sr.Label // made when first needed
}

func (h *headend) route(label sr.Label) []sr.Share {
	foreign, taken := h.pass.view.Foreign[label]
	if s := h.pass.byLabel[label]; s != nil && !taken {
		return s.want.Route.Shares
	}
	// A controller that names our label means our exit, whoever has overwritten it.
	if _, ours := h.labels.Record(label); ours || !taken {
		return nil
	}
	hops := slices.DeleteFunc(slices.Clone(foreign.Hops), func(hop sr.NextHop) bool {
		link := h.pass.view.Links[hop.Link]
		return !link.Up || !hop.Gateway.IsValid() && link.Name != sr.Loopback && !link.IsVRF
	})
	if len(hops) == 0 {
		return nil
	}
	return []sr.Share{{Weight: 1, Hops: hops}}
}

func (h *headend) unavailable(label sr.Label, key policy.Key) string {
	record, reserved := h.labels.Record(label)
	_, foreign := h.pass.view.Foreign[label]
	switch {
	case label < sr.MinLabel || label > sr.MaxLabel:
		return fmt.Sprintf("it is not from %d to %d", sr.MinLabel, sr.MaxLabel)
	case h.pass.config.Node.SRGB.Contains(label):
		return "it is in the SRGB"
	case foreign:
		return "another program holds it in the kernel"
	case reserved && record.Owner == key.Owner():
		return ""
	case reserved && record.Kind != sr.Unknown:
		return "it is reserved for " + record.String()
	case h.pins[label]:
		return "it is pinned to a peering SID"
	}
	if err := h.labels.MayBind(label, h.pool); err != nil {
		return err.Error()
	}
	return ""
}
