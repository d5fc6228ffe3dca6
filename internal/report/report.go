package report

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"epe-agent/internal/neighbor"
	"epe-agent/internal/policy"
	"epe-agent/internal/problem"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// Live is what changes between passes, and is read at the time of a report.
type Live struct {
	// Session returns the state of the session with a controller.
	Session func(controller string) neighbor.Status
	Counts  map[sr.Label]sr.Count
	Drops   map[sr.Label]sr.Drops
	RIB     *rib.RIB
	// SRv6Counts come from the kernel, and not from the counting program.
	SRv6Counts map[netip.Addr]sr.Count
	// Steered has each policy's packets, unless SteeredUncounted says why they are not counted.
	Steered          map[policy.Key]uint64
	SteeredUncounted error
	// Probes returns the figures of the S-BFD probes. It is optional.
	Probes    func() map[policy.ProbeKey]policy.ProbeStats
	Reflector policy.ReflectorStats
	Problems  problem.List
}

// Report describes the pass, with the lists that are asked for.
func (p *Pass) Report(live Live, parts ...status.Part) *status.Report {
	problems, node := slices.Concat(p.Problems(), p.sessionProblems(live), live.Problems), p.planned().Exits.Node
	r := &status.Report{
		Time: p.In.Now, RouterID: node.RouterID, ASN: node.ASN, Faults: tidy(problems.Faults()), Warnings: tidy(problems.Warnings()),
		FRRReachable: p.In.FRRReachable && p.In.Config.UsesFRR(), FRRDisabled: !p.In.Config.UsesFRR(),
		StoreWritten: p.Out.Stored.Err == nil, StoreDurable: p.Out.Stored.Volatile == "",
		Range: p.In.Config.Range, RangeUsed: p.rangeUsed(), Conflicts: problems.Count(problem.Conflict),
		Reflector: p.reportReflector(live.Reflector),
	}
	r.Problems = reportProblems(problems)
	for _, part := range parts {
		switch part {
		case status.SIDs:
			r.SIDs = p.reportSIDs(p.planned().SIDs, p.advertisedTo(live), live)
		case status.Peers, status.Exits:
			r.Peers = p.reportPeers(part == status.Exits)
		case status.Controllers:
			r.Controllers, r.FRRSession = p.reportControllers(live), p.reportFRRSession(live)
		case status.PolicyStates:
			r.Policies = p.reportPolicies(live)
		case status.Policies, status.BriefPolicies:
			r.Policies, r.Steering = p.reportPolicies(live), p.reportSteering(live, part == status.Policies)
			if live.SteeredUncounted != nil {
				r.SteeredUncounted = live.SteeredUncounted.Error()
			}
		}
	}
	return r
}

func reportProblems(problems problem.List) []status.Problem {
	views := make([]status.Problem, len(problems))
	for i, p := range problems {
		views[i] = status.Problem{Kind: p.Kind, Subject: p.Subject, Fault: p.Fault, What: p.What, Remedy: p.Remedy}
	}
	slices.SortFunc(views, func(a, b status.Problem) int { return cmp.Compare(a.What, b.What) })
	return slices.Compact(views)
}

// tidy sorts lines and drops repeats. It never returns nil, which JSON would show as null.
func tidy(lines []string) []string {
	return append([]string{}, slices.Compact(slices.Sorted(slices.Values(lines)))...)
}

// rangeUsed counts the labels in the range that are ours or another program's.
func (p *Pass) rangeUsed() (used int) {
	ours, labels := p.planned().ByLabel, p.In.Config.Range
	for label := range ours {
		if labels.Contains(label) {
			used++
		}
	}
	for label := range p.In.Kernel.Foreign {
		if labels.Contains(label) && ours[label] == nil {
			used++
		}
	}
	return used
}

// Summary is the status line for systemd.
func (p *Pass) Summary(live Live) string {
	states := map[string]int{}
	for _, s := range p.planned().SIDs {
		states[p.sid(s).state()]++
	}
	line := fmt.Sprintf("SIDs: %d up, %d on backup; controllers: %d of %d up",
		states[status.Primary], states[status.Backup], p.connected(live), len(p.In.Config.Controllers))
	if n := states[status.Drained]; n > 0 {
		line += fmt.Sprintf("; drained SIDs: %d", n)
	}
	if faults := p.Problems().Faults(); len(faults) > 0 {
		line += "; " + faults[0]
	}
	return line
}
