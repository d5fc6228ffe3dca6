package plan

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// probing tells selection of the probes.
func (p *planner) probing() policy.Probing {
	if len(p.in.Config.SBFD.Probes) == 0 {
		return policy.Probing{}
	}
	probing := policy.Probing{
		Rules: p.in.Config.SBFD.Probes, Verdicts: p.in.Verdicts,
		IsOurs: func(label sr.Label) bool { _, ours := p.labels.Record(label.SID()); return ours },
	}
	probing.Source4, probing.Source6 = p.sources()
	return probing
}

// planProbes gathers the probes that the lists ask for. Lists that are the same
// share one, which has the timers of the rule that finds a failure soonest.
func (p *planner) planProbes() {
	if len(p.in.Config.SBFD.Probes) == 0 {
		return
	}
	index, warnings := map[policy.ProbeKey]int{}, probeWarnings{}
	for i := range p.Policies {
		chosen := &p.Policies[i]
		for m := range chosen.Monitors {
			if at, shared := index[m.ProbeKey]; !shared {
				index[m.ProbeKey], p.Probes = len(p.Probes), append(p.Probes, m.Probe)
			} else if m.DetectionTime() < p.Probes[at].DetectionTime() {
				p.Probes[at] = m.Probe
			}
			if m.Fault {
				warnings.add(chosen, faultWarning(m))
			}
		}
		for _, path := range chosen.Paths {
			for _, list := range path.Verdicts {
				if list.Unprobed != "" {
					warnings.add(chosen, probeWarning{what: "is in use without S-BFD", remedy: list.Unprobed})
				}
			}
		}
	}
	p.Problems.Add(warnings.problems()...)
}

// awaitReplies reports whether the routes from before a restart must stay because
// a list that they may be using has yet to have its first reply.
func (p *planner) awaitReplies() bool {
	return len(p.Probes) > 0 && slices.ContainsFunc(p.Policies, func(chosen policy.Policy) bool { return chosen.AwaitsReply() })
}

// unlessDead narrows a test of the next hops from before a restart. Those of a
// list that has failed its probe do not work, though their first label does.
func (p *planner) unlessDead(works func(sr.NextHop) bool) func(sr.NextHop) bool {
	withoutNull := func(hop sr.NextHop) sr.NextHop { // steering may have put one under the list
		for n := hop.Push.Len(); n > 0 && hop.Push.At(n-1) < sr.MinLabel; n-- {
			hop.Push = hop.Push.Outer(n - 1)
		}
		if hop.Encap != "" { // its link does not choose the path
			return sr.NextHop{Encap: hop.Encap.Full()}
		}
		return hop
	}
	dead := map[sr.NextHop]bool{}
	for i := range p.Policies {
		for m := range p.Policies[i].Monitors {
			for _, hop := range sr.HopsOf(m.Dead) {
				dead[withoutNull(hop)] = true
			}
		}
	}
	return func(hop sr.NextHop) bool { return works(hop) && !dead[withoutNull(hop)] }
}

// A probeWarning is what is wrong with a list, and what to do.
type probeWarning struct{ what, remedy string }

func faultWarning(m *policy.Monitor) probeWarning {
	endpoint := m.ReplyFrom.String()
	if m.ReplyFrom.IsUnspecified() {
		endpoint = "the far end"
	}
	switch {
	case m.State == policy.ProbeRecovering:
		return probeWarning{}
	case m.Stranger.IsValid():
		return probeWarning{
			fmt.Sprintf("gets its S-BFD replies from %s, and not from %s", m.Stranger, endpoint),
			fmt.Sprintf("if that is the same router, set reply-from = %q in the [[sbfd.probe]] rule", m.Stranger),
		}
	case m.State == policy.ProbeDown || m.AdminDown:
		return probeWarning{"no longer gets S-BFD replies from " + endpoint, "epe-agent show policies has each list's state"}
	}
	rest := "if the list ends in a peering SID, set exit = true in the [[sbfd.probe]] rule"
	if !m.IsLabelled() {
		rest = "the list's last SID must be one of that router's"
	} else if m.Exit {
		rest = "the list's last label must be a peering SID there that is up and not drained"
	}
	return probeWarning{
		"has never had an S-BFD reply from " + endpoint,
		fmt.Sprintf("on that router, set reflect = true under [sbfd], and see that it has a route to %s; %s", m.Source, rest),
	}
}

// probeWarnings make one problem of the lists that have the same one, as a dead
// endpoint may have thousands.
type probeWarnings struct {
	inOrder []probeWarning
	first   map[probeWarning]policy.Key
	count   map[probeWarning]int
}

func (w *probeWarnings) add(chosen *policy.Policy, warning probeWarning) {
	if warning == (probeWarning{}) {
		return
	}
	if w.count == nil {
		w.first, w.count = map[probeWarning]policy.Key{}, map[probeWarning]int{}
	}
	if w.count[warning]++; w.count[warning] == 1 {
		w.inOrder, w.first[warning] = append(w.inOrder, warning), chosen.Key
	}
}

func (w *probeWarnings) problems() (problems problem.List) {
	for _, warning := range w.inOrder {
		others := ""
		if n := w.count[warning] - 1; n > 0 {
			others = fmt.Sprintf(", like %d more,", n)
		}
		problems.Add(problem.Warning(problem.Liveness, warning.what, "a segment list of %s%s %s", w.first[warning], others, warning.what).WithRemedy("%s", warning.remedy))
	}
	return problems
}

// sources returns the addresses that this router's probes and replies come from.
// Unless the file names one, that is the headend address if the router has it,
// or else the lowest address of a loopback, or else the lowest of any link.
func (p *planner) sources() (ipv4, ipv6 netip.Addr) {
	type candidate struct {
		rank    int
		address netip.Addr
	}
	best := map[bool]candidate{}
	for _, link := range p.in.Kernel.Links {
		for _, a := range link.Addresses {
			c := candidate{2, a.Local}
			if a.Local == p.Exits.Node.Headend {
				c.rank = 0
			} else if link.AddressOnly {
				c.rank = 1
			}
			b, found := best[a.Local.Is4()]
			isBetter := !found || cmp.Or(cmp.Compare(c.rank, b.rank), c.address.Compare(b.address)) < 0
			if isBetter && inDefaultVRF(link) && a.Local.IsGlobalUnicast() {
				best[a.Local.Is4()] = c
			}
		}
	}
	return cmp.Or(p.in.Config.SBFD.Source4, best[true].address), cmp.Or(p.in.Config.SBFD.Source6, best[false].address)
}

func inDefaultVRF(link sr.Link) bool {
	return !link.IsVRF && cmp.Or(link.VRF, sr.DefaultVRF) == sr.DefaultVRF
}
