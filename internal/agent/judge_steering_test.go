package agent

import (
	"fmt"
	"slices"
	"strings"

	"epe-agent/internal/neighbor"
	"epe-agent/internal/report"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// report is what show and the metrics would say now.
func (w *world) report() *status.Report {
	up := func(string) neighbor.Status { return neighbor.Status{State: neighbor.Established, LinkState: true} }
	return w.loop.last.Report(report.Live{Session: up, RIB: w.loop.rib}, status.SIDs, status.Policies)
}

func warns(r *status.Report, text string) bool {
	return slices.ContainsFunc(r.Warnings, func(line string) bool { return strings.Contains(line, text) })
}

// checkNoSilentLoss checks promise 7: whatever our routes drop, the report says so.
func (w *world) checkNoSilentLoss(r *status.Report) {
	actions := map[sr.Destination]string{}
	for _, s := range r.Steering {
		for _, prefix := range s.Prefixes {
			actions[sr.InDefaultVRF(prefix)] = s.Action
		}
	}
	for d, routes := range w.kernel.steered {
		hops, drops := w.kernel.forwarding(d)
		isBlackhole := len(hops) == 0
		explained := actions[d] == status.Dropped && warns(r, "traffic is dropped") || isBlackhole && (warns(r, "wait up to") || warns(r, "stay as they were"))
		if drops && routes[0].Ours() && !explained {
			w.violated("promise 7: packets to %s are dropped, and the report has %q with the warnings %q", d, actions[d], r.Warnings)
		}
	}
	for _, sid := range r.SIDs {
		entry := w.kernel.entry(sid.ID())
		delivers := slices.ContainsFunc(entry.Hops, func(h sr.NextHop) bool { return w.kernel.links[h.Link].Up })
		if (sid.State == status.Primary || sid.State == status.Backup) && !delivers && sid.Kind != sr.Unknown {
			w.violated("promise 7: %s is reported as %s, and the kernel has %v", sid.ID().Noun(), sid.State, entry)
		}
	}
}

// checkSteering checks that the kernel does with each prefix as the report says,
// and that the wait after a restart holds back nothing that has no route.
func (w *world) checkSteering(r *status.Report) {
	waiting, asked := warns(r, "stay as they were"), map[sr.Destination]bool{}
	for _, s := range r.Steering {
		for _, prefix := range s.Prefixes {
			d := sr.InDefaultVRF(prefix)
			asked[d] = true
			w.checkPrefix(r, s, d, waiting)
		}
	}
	for d, routes := range w.kernel.steered {
		if len(routes) > 1 || routes[0].Ours() && !waiting && (!asked[d] || routes[0].Group == 0) {
			w.violated("%s is left behind: %+v", d, routes)
		}
	}
	for _, p := range r.Policies {
		valid := slices.ContainsFunc(p.Paths, func(path status.Path) bool { return path.Valid })
		if p.State == status.PolicyWaiting && valid && len(w.kernel.entry(sr.SID{Label: p.BindingSID, IPv6: p.SRv6BindingSID}).Hops) == 0 {
			w.violated("policy %d waits, with a valid path and no route", p.Color)
		}
	}
}

func (w *world) checkPrefix(r *status.Report, s status.Steering, d sr.Destination, waiting bool) {
	routes := w.kernel.steered[d]
	switch {
	case len(routes) > 0 && !routes[0].Ours():
		if s.Action != status.PlainRouting && s.Action != status.PolicyWaiting && len(r.Faults) == 0 && !warns(r, "wait up to") {
			w.violated("another program has %s, and there is no fault", d)
		}
	case len(routes) == 0:
		if s.Action == status.Dropped || s.Action == status.Steered && !warns(r, "wait up to") {
			w.violated("%s is reported as %s, and has no route", d, s.Action)
		}
	case waiting:
	case s.Action == status.PlainRouting:
		w.violated("%s is reported as on plain routing, and has a route", d)
	default:
		hops, _ := w.kernel.forwarding(d)
		for _, hop := range hops {
			if s.Action == status.Dropped || !strings.HasPrefix(s.Policy, fmt.Sprint("color ", colourOf(hop.NextHop), " ")) {
				w.violated("%s is reported as %s by %s, and goes to %s", d, s.Action, s.Policy, hop)
			}
		}
	}
}
