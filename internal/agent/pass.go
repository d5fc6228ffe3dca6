package agent

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"epe-agent/internal/advertise"
	"epe-agent/internal/bgp"
	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// A pass is what one turn of the loop saw and did. Once the turn is over it
// does not change, and reports are made from it.
type pass struct {
	now, next time.Time
	config    *config.Config
	frr       frr.State

	// observe
	audit    bool
	view     fib.View
	sessions []epe.Session
	onLink   []string
	matches  map[sr.Target]sr.Match
	entries  []policy.Entry
	groups   []*policy.Group
	usage    map[string]policy.Usage
	awaited  string // a controller that has yet to send End-of-RIB

	// plan
	plan     *epe.Plan
	segments []*segment
	bySID    map[*epe.SID]*segment
	byLabel  map[sr.Label]*segment
	exits    advertise.Exits
	links    []advertise.Link
	policies []policy.Policy
	steering []policy.Steering
	frozen   bool

	// persist, install and advertise
	storeErr  error
	volatile  string // why the store does not outlive a reboot
	uncounted bool
	unsteered map[*policy.Group]fib.Failure
	tables    map[bgp.Config]*bgp.Table

	unread           string // why the kernel could not be read after this pass
	faults, warnings []string
	conflicts        int
}

// A segment is a label and what it is for, or an owner that could get none.
type segment struct {
	sr.Claim
	label  sr.Label
	sid    *epe.SID       // if it is a peering SID of the plan
	policy *policy.Policy // if it is the binding SID of a policy that is up

	routed  bool // it should have a route, and want says which
	want    fib.Want
	outcome fib.Outcome

	why         string    // why it is not forwarding, or not advertised
	until       time.Time // when its backup or its reservation ends
	configured  bool
	nonvolatile bool // the store on disk has it
}

func (s *segment) live() bool { return s.sid != nil || s.policy != nil }

func (s *segment) pinned() bool { return s.sid != nil && s.label != 0 && s.Pin == s.label }

func (s *segment) persistent() bool { return s.pinned() || s.nonvolatile }

func (p *pass) add(s *segment) {
	p.segments = append(p.segments, s)
	if s.label != 0 {
		p.byLabel[s.label] = s
	}
}

func (p *pass) fault(format string, args ...any) {
	p.faults = append(p.faults, sr.Printable(fmt.Sprintf(format, args...)))
}

// failed records a fault that may pass if the step is tried again.
func (p *pass) failed(err error) {
	if err != nil {
		p.fault("%v", err)
		p.wakeAt(p.now.Add(retryAfter))
	}
}

func (p *pass) warn(format string, args ...any) {
	p.warnings = append(p.warnings, sr.Printable(fmt.Sprintf(format, args...)))
}

func (p *pass) wakeAt(t time.Time) {
	if !t.IsZero() && t.Before(p.next) {
		p.next = t
	}
}

// observe takes the newest state of each input.
func (l *Loop) observe(p *pass) (err error) {
	if p.audit = !p.now.Before(l.audited.Add(auditEvery)); p.audit {
		l.audited = p.now
	}
	if p.audit && l.last != nil { // before the first pass, all is fresh
		l.fib.Forget(fib.Everything)
		l.labels.Verify()
	}
	p.wakeAt(l.audited.Add(auditEvery))
	interval := p.config.LoadInterval
	sample := interval > 0 && !p.now.Before(l.meter.At.Add(interval))
	if sample {
		l.fib.Forget(fib.Links)
	}
	if p.view, err = l.fib.Read(); err != nil {
		return err
	}
	if sample {
		l.meter.Sample(p.now, p.view.Links, p.config.Rules, p.config.LoadThreshold)
	}
	if interval > 0 {
		p.wakeAt(l.meter.At.Add(interval))
	} else {
		l.meter = epe.Meter{}
	}
	if p.sessions = p.believe(); p.frr.Router == nil {
		return nil
	}
	if l.started.IsZero() {
		if err := l.begin(p); err != nil {
			return err
		}
	}

	p.onLink = epe.OnLink(p.sessions, p.view.Links)
	targets := epe.Targets(p.sessions, p.onLink)
	var guarded []sr.Target
	steers := l.inbox.steers()
	if steers {
		guarded = p.guarded()
	}
	if p.matches, err = l.fib.Match(slices.Concat(targets, guarded)); err != nil {
		return err
	}
	l.inbox.take(p, guarded, steers)
	return nil
}

// believe returns FRR's sessions. Silence is not "all down", for a while.
func (p *pass) believe() []epe.Session {
	state := p.frr
	switch deadline := state.Silent.Add(p.config.FRRStaleTime); {
	case state.Router == nil && state.Err == nil:
		return nil
	case state.Router == nil:
		p.fault("waiting for FRR's bgpd, and changing nothing until it answers: %v", state.Err)
		return nil
	case state.Err == nil:
		return state.Router.Sessions
	case p.now.Before(deadline):
		p.fault("FRR's bgpd does not answer, and its last state stands for up to %s: %v", p.config.FRRStaleTime, state.Err)
		p.wakeAt(deadline)
		return state.Router.Sessions
	}
	p.fault("FRR's bgpd has not answered for over %s, so its sessions count as down: %v", p.config.FRRStaleTime, state.Err)
	sessions := slices.Clone(state.Router.Sessions)
	for i := range sessions {
		sessions[i].Established, sessions[i].Restarting, sessions[i].State = false, false, "unknown, as bgpd does not answer"
	}
	return sessions
}

// guarded returns the addresses that no steered prefix may capture.
func (p *pass) guarded() (targets []sr.Target) {
	add := func(address netip.Addr) {
		if address.IsGlobalUnicast() {
			targets = append(targets, sr.Target{VRF: sr.DefaultVRF, Address: address})
		}
	}
	for _, c := range p.config.Controllers {
		add(c.Session.Remote.Addr())
	}
	for i := range p.sessions {
		if p.sessions[i].VRF == sr.DefaultVRF {
			add(p.sessions[i].Address)
		}
	}
	return targets
}

// begin notes what an earlier agent left in the kernel.
func (l *Loop) begin(p *pass) error {
	steered, err := l.fib.HasSteered()
	if err != nil {
		return err
	}
	l.started, l.preserved = p.now, steered || len(p.view.Ours) > 0
	l.frozen = steered || slices.ContainsFunc(p.view.Ours, func(label sr.Label) bool {
		record, _ := l.labels.Record(label)
		return record.Kind == sr.BindingSID
	})
	return nil
}
