package agent

import (
	"cmp"
	"fmt"
	"slices"

	"epe-agent/internal/bgp"
	"epe-agent/internal/counters"
	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func (p *pass) allFaults() []string {
	if p.unread != "" {
		return append(slices.Clip(p.faults), p.unread)
	}
	return p.faults
}

// report describes a finished pass. It may be called from any goroutine.
func (p *pass) report(speaker Speaker, counts map[sr.Label]counters.Count, parts []status.Part) *status.Report {
	tidy := func(lines []string) []string {
		return append([]string{}, slices.Compact(slices.Sorted(slices.Values(lines)))...)
	}
	r := &status.Report{
		Time: p.now, RouterID: p.exits.Node.RouterID, ASN: p.exits.Node.ASN, Faults: tidy(p.allFaults()), Warnings: tidy(p.warnings),
		FRRReachable: p.frr.Router != nil && p.frr.Err == nil, StoreWritten: p.storeErr == nil, StoreDurable: p.volatile == "",
		Range: p.config.Range, Conflicts: p.conflicts,
	}
	for label := range p.byLabel {
		if r.Range.Contains(label) {
			r.RangeUsed++
		}
	}
	for label := range p.view.Foreign {
		if r.Range.Contains(label) && p.byLabel[label] == nil {
			r.RangeUsed++
		}
	}
	controllers := p.reportControllers(speaker)
	if len(controllers) > 0 && !slices.ContainsFunc(controllers, func(c status.Controller) bool { return c.State == bgp.Established }) {
		r.Faults = append(r.Faults, "no controller is connected: see epe-agent show controllers")
	}
	for _, c := range p.config.Controllers {
		if why := speaker.Status(c.Session.Name).Disabled; why != "" {
			r.Faults = append(r.Faults, "controller "+c.Session.Name+": "+why)
		}
	}
	for _, part := range parts {
		switch part {
		case status.SIDs:
			r.SIDs = p.reportSIDs(p.told(speaker), counts)
		case status.Peers:
			r.Peers = p.reportPeers()
		case status.Controllers:
			r.Controllers = controllers
		case status.Policies:
			r.Policies, r.Steering = p.reportPolicies()
		}
	}
	return r
}

func (s *segment) state() string {
	switch {
	case s.live() && s.outcome.Primary:
		return status.Primary
	case s.routed && len(s.outcome.Hops) > 0:
		return status.Backup
	case s.configured || s.routed:
		return status.Down
	default:
		return status.Reserved
	}
}

func (s *segment) reason() string {
	if s.outcome.Err != nil {
		return sr.Printable(s.outcome.Err.Error())
	}
	if s.why == "" && s.routed && s.state() != status.Primary {
		return "its links have just gone down"
	}
	return sr.Printable(s.why)
}

// told returns the controllers to which each SID has been written.
func (p *pass) told(speaker Speaker) map[*epe.SID][]string {
	told := map[*epe.SID][]string{}
	for _, c := range p.config.Controllers {
		name := c.Session.Name
		sent := speaker.Status(name).Sent
		for i := range p.links {
			link := &p.links[i]
			if attribute, ok := sent[link.NLRI]; !ok || attribute != p.tableFor(name)[link.NLRI] {
				continue
			}
			for sid := range link.SIDs(c.Filter) {
				if p.bySID[sid].outcome.Primary && !slices.Contains(told[sid], name) {
					told[sid] = append(told[sid], name)
				}
			}
		}
	}
	return told
}

func (p *pass) tableFor(controller string) map[string]string {
	for config, table := range p.tables {
		if config.Name == controller {
			return table.Routes
		}
	}
	return nil
}

func (p *pass) reportSIDs(told map[*epe.SID][]string, counts map[sr.Label]counters.Count) []status.SID {
	sids := make([]status.SID, len(p.segments))
	for i, s := range p.segments {
		sid := &sids[i]
		*sid = status.SID{
			Label: s.label, Kind: s.Owner.Kind, Peer: sr.Printable(s.Owner.Subject()), ASN: s.Owner.ASN, VRF: sr.Printable(s.Owner.VRF),
			State: s.state(), Reason: s.reason(), Until: s.until, Pinned: s.pinned(), Persistent: s.persistent(),
			NextHops: reportHops(s.outcome.Hops), Backups: [][]status.NextHop{}, Told: append([]string{}, told[s.sid]...),
		}
		if s.Owner.Kind != sr.PeerSet {
			sid.Neighbor = sr.Printable(cmp.Or(s.Owner.Neighbor, s.Via))
		}
		if !sid.Persistent && s.label != 0 {
			sid.NotPersistent = sr.Printable(cmp.Or(p.volatile, fmt.Sprint(p.storeErr)))
		}
		for _, backup := range s.want.Route.Backups {
			sid.Backups = append(sid.Backups, reportHops(backup))
		}
		if count, counted := counts[s.label]; counted {
			sid.Count = &count
		}
		if s.sid != nil {
			p.reportExit(sid, s)
		}
	}
	slices.SortStableFunc(sids, func(a, b status.SID) int { return cmp.Compare(a.Label-1, b.Label-1) }) // those without one last
	return sids
}

func (p *pass) reportExit(sid *status.SID, s *segment) {
	var hops []sr.NextHop
	for _, share := range s.sid.Route.Shares {
		hops = append(hops, share.Hops...)
	}
	sid.Weight, sid.Bandwidth = s.sid.Weight, p.plan.Properties(hops, nil).Bandwidth
	if s.sid.Indexed && s.pinned() {
		sid.Index = new(uint32(s.label - p.config.Node.SRGB.First))
	}
	sharers := map[sr.NextHop]int{}
	for _, hop := range hops {
		sharers[hop]++
	}
	for _, m := range s.sid.Members {
		member := status.Member{Peer: sr.Printable(m.String()), Weight: m.Weight}
		for _, hop := range s.outcome.Hops {
			if slices.Contains(m.Hops, hop) {
				member.Share += 1 / float64(sharers[hop]*len(s.outcome.Hops))
			}
		}
		sid.Members = append(sid.Members, member)
	}
}

// reportHops lists each hop once, with its share of the slots.
func reportHops(slots []sr.NextHop) []status.NextHop {
	hops, sorted := []status.NextHop{}, slices.SortedFunc(slices.Values(slots), sr.NextHop.Compare)
	for first, i := 0, 0; i < len(sorted); i++ {
		if h := sorted[i]; i+1 == len(sorted) || sorted[i+1] != h {
			hop := status.NextHop{Link: sr.Printable(h.Link), Gateway: h.Gateway, Share: float64(i+1-first) / float64(len(sorted))}
			for k := range h.Push.Len() {
				hop.Push = append(hop.Push, h.Push.At(k))
			}
			hops, first = append(hops, hop), i+1
		}
	}
	return hops
}

func (p *pass) reportPeers() []status.Peer {
	peers := []status.Peer{}
	if p.plan == nil {
		return peers
	}
	for _, peer := range p.plan.Peers {
		r := status.Peer{
			Neighbor: sr.Printable(peer.Neighbor), VRF: sr.Printable(peer.VRF), ASN: peer.ASN, RouterID: peer.RouterID, Description: peer.Description,
			State: peer.State, Multihop: peer.Multihop, Labels: []sr.Label{}, Reason: sr.Printable(peer.Why),
		}
		sids, sets := append([]*epe.SID{peer.Node}, peer.Adjacencies...), slices.Clone(peer.Sets)
		for _, adjacency := range peer.Adjacencies {
			sets = append(sets, adjacency.Sets...)
		}
		for _, m := range sets {
			sids = append(sids, m.Set)
		}
		for _, sid := range sids {
			s := p.bySID[sid]
			if s == nil {
				r.Reason = cmp.Or(r.Reason, "peer-node SIDs are switched off")
				continue
			}
			if r.Reason = cmp.Or(r.Reason, s.reason()); s.label != 0 && !slices.Contains(r.Labels, s.label) {
				r.Labels = append(r.Labels, s.label)
			}
		}
		peers = append(peers, r)
	}
	return peers
}

func (p *pass) reportControllers(speaker Speaker) []status.Controller {
	controllers := []status.Controller{}
	for _, c := range p.config.Controllers {
		name := c.Session.Name
		s, usage := speaker.Status(name), p.usage[name]
		if s.State == bgp.Established && !s.LinkState {
			s.LastError = "it does not take BGP-LS"
		}
		controllers = append(controllers, status.Controller{
			Name: name, State: s.State, Since: s.Since, Reason: cmp.Or(s.Disabled, s.LastError), GracefulRestart: s.GracefulRestart, Establishments: s.Establishments,
			Sent: len(s.Sent), Paths: usage.Paths, Routes: usage.Routes, Refused: usage.Refused, BadUpdates: s.BadUpdates,
		})
	}
	return controllers
}
