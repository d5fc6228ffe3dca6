package agent

import (
	"net/netip"
	"slices"
	"time"

	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/plan"
	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// observe takes the newest state of each input. With an error, it returns the
// inputs as far as it got.
func (l *Loop) observe(now time.Time, router frr.State) (*plan.Inputs, error) {
	in := &plan.Inputs{Now: now, Config: l.config, Router: router.Router, FRRReachable: router.Router != nil && router.Err == nil}
	in.Deadline = l.audit(now)
	l.readVerdicts(in)
	if err := l.readKernel(in); err != nil {
		return in, err
	}
	if readSessions(in, router); in.Router == nil {
		return in, nil
	}
	steered, readAgain, err := l.fib.ReadSteering(now, in.Config.FRRRoutes.Enable)
	if err != nil {
		return in, err
	}
	if in.Deadline = sr.Earliest(in.Deadline, readAgain); l.memory.Started.IsZero() {
		l.adopt(in, steered)
	}
	l.readHeldTraffic(in)
	l.readExits(in)
	return in, l.readRoutes(in)
}

// audit has everything read afresh if that is due, and returns when it is due next.
func (l *Loop) audit(now time.Time) time.Time {
	if !now.Before(l.audited.Add(AuditEvery)) {
		if l.audited = now; l.last != nil { // before the first pass, all is fresh
			l.fib.Forget(fib.Everything)
			l.labels.Verify()
		}
	}
	return l.audited.Add(AuditEvery)
}

// readKernel takes the links and labels, and the links' loads when they are due.
func (l *Loop) readKernel(in *plan.Inputs) (err error) {
	interval := in.Config.LoadInterval
	sample := interval > 0 && !in.Now.Before(l.meter.At.Add(interval))
	if sample {
		l.fib.Forget(fib.Links)
	}
	if in.Kernel, err = l.fib.Read(); err != nil {
		return err
	}
	if sample {
		l.meter.Sample(in.Now, in.Kernel.Links, in.Config.Rules, in.Config.LoadThreshold)
	}
	if interval > 0 {
		in.Deadline = sr.Earliest(in.Deadline, l.meter.At.Add(interval))
	} else {
		l.meter = epe.Meter{}
	}
	in.Utilized = l.meter.Utilized
	return nil
}

// readSessions takes FRR's sessions. When bgpd falls silent they stay as they
// were for frr.stale-time, and only then count as down.
func readSessions(in *plan.Inputs, state frr.State) {
	staleTime := in.Config.FRRStaleTime
	fault := func(format string, args ...any) {
		in.Problems.Add(problem.Fault(problem.FRR, "bgpd", format, args...).Because(state.Err))
	}
	switch deadline := state.Silent.Add(staleTime); {
	case state.Router == nil && state.Err == nil:
	case state.Router == nil:
		fault("waiting for FRR's bgpd, and changing nothing until it answers")
	case state.Err == nil:
		in.Sessions = state.Router.Sessions
	case in.Now.Before(deadline):
		fault("FRR's bgpd does not answer, and its last state stands for up to %s", staleTime)
		in.Sessions, in.Deadline = state.Router.Sessions, sr.Earliest(in.Deadline, deadline)
	default:
		fault("FRR's bgpd has not answered for over %s, so its sessions count as down", staleTime)
		in.Sessions = slices.Clone(state.Router.Sessions)
		for i := range in.Sessions {
			s := &in.Sessions[i]
			s.Established, s.Restarting, s.State = false, false, "unknown, as bgpd does not answer"
		}
	}
}

// adopt notes what an earlier agent left in the kernel.
func (l *Loop) adopt(in *plan.Inputs, steered bool) {
	inherited := map[sr.SID][]sr.NextHop{}
	for _, sid := range in.Kernel.Ours {
		if record, _ := l.labels.Record(sid); record.Kind == sr.BindingSID {
			inherited[sid] = l.fib.Hops(sid)
		}
	}
	l.preserved = steered || len(in.Kernel.Ours) > 0
	l.memory = plan.Memory{Started: in.Now, Waiting: steered || len(inherited) > 0, Inherited: inherited}
}

// readRoutes takes the kernel's routes to the neighbors, and the RIB.
func (l *Loop) readRoutes(in *plan.Inputs) (err error) {
	in.OnLink = epe.OnLink(in.Sessions, in.Kernel.Links)
	var guarded []sr.Target
	var routes map[sr.Target]sr.Match
	if l.rib.Steers() {
		guarded, routes = guardedAddresses(in), map[sr.Target]sr.Match{}
	}
	targets := slices.Concat(epe.Targets(in.Sessions, in.OnLink), guarded)
	if in.Matches, err = l.fib.Match(slices.Concat(targets, l.firstSIDs)); err != nil {
		return err
	}
	for _, t := range guarded {
		routes[t] = in.Matches[t]
	}
	in.RIB = l.rib.Snapshot(in.Now, routes)
	// The snapshot needed the routes, and says which first SIDs there are now.
	firstSIDs, err := l.readSRv6(in)
	if err == nil && !slices.Equal(firstSIDs, l.firstSIDs) {
		l.firstSIDs = firstSIDs
		in.Matches, err = l.fib.Match(slices.Concat(targets, firstSIDs))
	}
	if err != nil {
		return err
	}
	l.readIGP(in)
	in.Problems.Add(in.RIB.Problems...)
	in.Deadline = sr.Earliest(in.Deadline, in.RIB.Deadline)
	return nil
}

// guardedAddresses returns the addresses that no steered prefix may capture.
func guardedAddresses(in *plan.Inputs) (targets []sr.Target) {
	vrfs := in.Config.SteeredVRFs
	add := func(vrf string, address netip.Addr) {
		if address.IsGlobalUnicast() && (vrf == sr.DefaultVRF || vrfs[vrf]) {
			targets = append(targets, sr.Target{VRF: vrf, Address: address})
		}
	}
	for _, c := range in.Config.Controllers {
		add(sr.DefaultVRF, c.Session.Remote.Addr())
	}
	for i := range in.Sessions {
		add(in.Sessions[i].VRF, in.Sessions[i].Address)
	}
	return targets
}
