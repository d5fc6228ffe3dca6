package agent

import (
	"errors"
	"fmt"

	"epe-agent/internal/report"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// Route says where a packet to an address goes, and why.
func (l *Loop) Route(target sr.Target) (*status.Route, error) {
	if l.last == nil || l.last.Plan == nil {
		return nil, errors.New("where packets go cannot be told until FRR and the kernel answer")
	}
	if target.VRF != sr.DefaultVRF && !l.last.In.Kernel.Links[target.VRF].IsVRF {
		return nil, fmt.Errorf("there is no VRF %q", target.VRF)
	}
	match, err := l.fib.Lookup(target)
	if err != nil {
		return nil, err
	}
	facts := report.RouteFacts{Target: target, Kernel: match}
	if facts.Request, facts.Captures = l.rib.Lookup(target); facts.Request.Asks() {
		facts.Requested = l.fib.RouteState(facts.Request.Destination)
	}
	// The kernel's answer does not tell a blackhole of ours from another program's, or from no route at all.
	for d := range target.Covering(max(match.Prefix.Bits(), 0)) {
		state := l.fib.RouteState(d)
		if !state.Installed {
			continue
		}
		if isOurBlackhole := !match.Prefix.IsValid() && len(state.Hops) == 0; match.Ours || isOurBlackhole {
			facts.Used, facts.UsedState = l.rib.Request(d), state
		}
		break
	}
	return l.last.Route(facts), nil
}
