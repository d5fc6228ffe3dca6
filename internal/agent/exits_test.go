package agent

import (
	"fmt"
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

// drainedConfig drains the second neighbor, and keeps FRR from draining the first.
const drainedConfig = `peer = [{ match = { address = "10.2.0.2" }, drain = true }, { match = { address = "10.1.0.2" }, drain = false }]
	set = [{ name = "by", per = "asn", members = [{}] }]`

func (w *world) isDrained(s epe.Session) bool {
	if overridden := len(w.config.Rules.Drains) > 0; overridden && (s.Neighbor == "10.2.0.2" || s.Neighbor == "10.1.0.2") {
		return s.Neighbor == "10.2.0.2"
	}
	return s.GracefulShutdown
}

// toggleDrain starts or ends a drain, and checks that the exits' own labels stay as they are.
func toggleDrain(w *world) any {
	s, before := &w.sessions[w.random.IntN(len(w.sessions))], map[sr.Label][]sr.NextHop{}
	s.GracefulShutdown = !s.GracefulShutdown
	what := fmt.Sprint(s.Neighbor, " has graceful-shutdown: ", s.GracefulShutdown)
	if !w.quiet || w.risk > 0 || w.loop == nil {
		return what
	}
	for label, sid := range w.loop.last.Plan.ByLabel {
		if sid.Peering != nil && sid.Owner.Kind != sr.PeerSet {
			before[label] = w.kernel.labels[label].Hops
		}
	}
	w.settle()
	for label, was := range before {
		if now := w.kernel.labels[label].Hops; !slices.Equal(was, now) {
			w.violated("%s, and label %d went from %v to %v", what, label, was, now)
		}
	}
	return what
}

// checkDrains checks, at rest, that no peering label leads to a drained exit but
// its own, and those of the sets that have no other member.
func (w *world) checkDrains() {
	drained, own := map[sr.NextHop]bool{}, map[sr.NextHop]string{}
	for _, s := range w.heard.Sessions {
		for _, hop := range w.hopsTo(s) {
			drained[hop], own[hop] = w.isDrained(s), s.Neighbor
		}
	}
	for label, entry := range w.kernel.labels {
		s := w.loop.last.Plan.ByLabel[label]
		if entry.Protocol != fib.Protocol || s.Keep || s.Owner.Kind == sr.BindingSID {
			continue
		}
		nowhereElse := s.Owner.Kind == sr.PeerSet && len(s.Route.Shares) > 0 && !slices.ContainsFunc(entry.Hops, func(h sr.NextHop) bool { return !drained[h] })
		for _, hop := range entry.Hops {
			if drained[hop] && !nowhereElse && own[hop] != s.Owner.Neighbor && own[hop] != s.Via {
				w.violated("label %d of %s leads to the drained exit %s", label, s.Owner, hop)
			}
		}
	}
}
