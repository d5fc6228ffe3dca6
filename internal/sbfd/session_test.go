package sbfd

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

const ms = time.Millisecond

var testProbe = policy.Probe{
	ProbeKey:    policy.ProbeKey{Labels: sr.NewStack(ownSID), Discriminator: exitSID, ReplyFrom: addr("192.0.2.3")},
	ProbeTimers: policy.ProbeTimers{Interval: 100 * ms, Multiplier: 3, HoldDown: 5 * time.Second, RestartHold: 10 * time.Second},
	Source:      addr("192.0.2.1"),
}

// A path joins a session to a responder, in simulated time.
type path struct {
	*testing.T
	*session
	reflector    *responder
	now          time.Time
	roundTrip    time.Duration
	cut          bool
	routeBackCut bool
	inFlight     []reply
	sent         []time.Time
}

type reply struct {
	control
	from netip.Addr
	at   time.Time
}

func newPath(t *testing.T) *path {
	now := time.Now()
	return &path{T: t, session: newSession(testProbe, 1, now), reflector: newResponder(), now: now, roundTrip: 2 * ms}
}

func (p *path) step() {
	for len(p.inFlight) > 0 && !p.inFlight[0].at.After(p.now) {
		p.receive(p.inFlight[0].control, p.inFlight[0].from, p.now)
		p.inFlight = p.inFlight[1:]
	}
	if deadline := p.deadline(); !deadline.IsZero() && !p.now.Before(deadline) {
		if probe, due := p.advance(p.now); due {
			p.deliver(probe)
		}
	}
	p.now = p.now.Add(ms)
}

func (p *path) deliver(probe control) {
	if p.sent = append(p.sent, p.now); !p.cut {
		p.reflector.answer(probeFrom("192.0.2.1:49152", "127.0.0.1:7784", probe.append(nil)), false, p.now, func(c control, from netip.Addr, _ netip.AddrPort, retrace bool) error {
			if retrace || !p.routeBackCut {
				p.inFlight = append(p.inFlight, reply{c, from, p.now.Add(p.roundTrip)})
			}
			return nil
		})
	}
}

// becomes checks the next change of state, and when it comes.
func (p *path) becomes(want policy.Liveness, earliest, latest time.Duration) {
	p.Helper()
	start := p.now
	for was := p.verdict.State; p.verdict.State == was && p.now.Sub(start) <= latest; {
		p.step()
	}
	if took := p.now.Sub(start); p.verdict.State != want || took < earliest {
		p.Fatalf("it is %s after %s, want %s after %s to %s", p.verdict.State, took, want, earliest, latest)
	}
}

// stays checks that the state does not change, and returns the shortest and longest gaps between probes.
func (p *path) stays(want policy.Liveness, d time.Duration) (shortest, longest time.Duration) {
	p.Helper()
	p.sent = nil
	for start := p.now; p.now.Sub(start) < d; {
		if p.step(); p.verdict.State != want {
			p.Fatalf("it is %s after %s, want %s", p.verdict.State, p.now.Sub(start), want)
		}
	}
	var gaps []time.Duration
	for i := 1; i < len(p.sent); i++ {
		gaps = append(gaps, p.sent[i].Sub(p.sent[i-1]))
	}
	if gaps == nil {
		return 0, 0
	}
	return slices.Min(gaps), slices.Max(gaps)
}

func working(t *testing.T) *path {
	p := newPath(t)
	p.becomes(policy.ProbeUp, 0, 3*ms)
	return p
}

func TestAFailureIsFoundWithinOneIntervalOfTheDetectionTime(t *testing.T) {
	for _, multiplier := range []uint8{1, 3, 20} {
		for phase := range 50 {
			p := working(t)
			p.Multiplier = multiplier
			p.stays(policy.ProbeUp, time.Duration(2*phase)*ms)
			p.cut = true
			p.becomes(policy.ProbeDown, p.DetectionTime()-p.Interval, p.DetectionTime()+p.Interval)
		}
	}
}

func TestAListReturnsOnlyWhenItHasBeenSteady(t *testing.T) {
	p := working(t)
	if shortest, longest := p.stays(policy.ProbeUp, 10*time.Second); shortest < 75*ms || longest > 91*ms || shortest == longest {
		t.Errorf("probes are %s to %s apart", shortest, longest)
	}
	for range 2 {
		p.cut = true
		p.becomes(policy.ProbeDown, 0, 400*ms)
		if shortest, _ := p.stays(policy.ProbeDown, 5*time.Second); shortest < 750*ms {
			t.Errorf("probes into a dead path are %s apart", shortest)
		}
		p.cut = false
		p.becomes(policy.ProbeRecovering, 0, time.Second)
		p.stays(policy.ProbeRecovering, 4*time.Second)
	}
	p.becomes(policy.ProbeUp, time.Second, 1100*ms)
	if p.stats.Failures != 1 {
		t.Errorf("%d failures are counted", p.stats.Failures)
	}
}

func TestAReflectorThatNeverAnswers(t *testing.T) {
	p := newPath(t)
	p.cut = true
	p.becomes(policy.ProbeUnanswered, firstReplyWait, firstReplyWait+100*ms)
	p.cut = false
	p.becomes(policy.ProbeUp, 0, time.Second)
}

func TestAdminDownKeepsThePathForTheRestartHold(t *testing.T) {
	p := working(t)
	restart := func() {
		p.reflector.stopping = true
		p.becomes(policy.ProbeRestarting, 0, 100*ms)
		p.cut, p.reflector.stopping = true, false
		if shortest, _ := p.stays(policy.ProbeRestarting, 8*time.Second); shortest < time.Second {
			t.Errorf("probes after AdminDown are %s apart", shortest)
		}
	}
	restart()
	p.cut = false
	p.becomes(policy.ProbeUp, 0, 1300*ms)
	p.stays(policy.ProbeUp, time.Second)
	restart()
	p.becomes(policy.ProbeDown, 2*time.Second-2*ms, 2*time.Second+2*ms)
}

func TestAdminDownNeverBringsAListUp(t *testing.T) {
	p := newPath(t)
	p.reflector.stopping = true
	p.becomes(policy.ProbeUnanswered, p.RestartHold, p.RestartHold+1300*ms)
	if p.stays(policy.ProbeUnanswered, time.Minute); !p.verdict.AdminDown {
		t.Error("the verdict does not say why")
	}
}

func TestOnlyTheEndpointsRepliesCount(t *testing.T) {
	p := working(t)
	p.reflector.Source4 = addr("192.0.2.4")
	p.becomes(policy.ProbeDown, 0, 400*ms)
	if p.stays(policy.ProbeDown, 2*time.Second); p.verdict.Stranger != p.reflector.Source4 {
		t.Errorf("the verdict is %+v", p.verdict)
	}
	p.ReplyFrom = netip.IPv4Unspecified()
	p.becomes(policy.ProbeRecovering, 0, time.Second)
}

func TestOurOwnStallIsNoFailure(t *testing.T) {
	p := working(t)
	for range 5 {
		p.now = p.now.Add(time.Minute)
		p.stays(policy.ProbeUp, 10*ms)
	}
}

func TestARoundTripLongerThanTheDetectionTime(t *testing.T) {
	p := newPath(t)
	p.roundTrip = 450 * ms
	p.becomes(policy.ProbeUp, 450*ms, 452*ms)
	if p.stays(policy.ProbeUp, 5*time.Second); p.stats.RoundTrip != p.roundTrip {
		t.Errorf("the round trip is measured as %s", p.stats.RoundTrip)
	}
	p.cut = true
	p.becomes(policy.ProbeDown, 0, 2*time.Second)
	p.cut = false
	p.becomes(policy.ProbeRecovering, 0, 2*time.Second)
	p.becomes(policy.ProbeUp, 5*time.Second, 5100*ms)
}

func TestTheReflectorCanSlowUsDown(t *testing.T) {
	p := working(t)
	p.receive(control{state: up, poll: true, myDiscriminator: exitSID, requiredMinRx: time.Second}, p.ReplyFrom, p.now)
	if probe := p.send(p.now); !probe.final || probe.poll || p.due.Sub(p.now) < 750*ms {
		t.Errorf("the next probe is %+v, and another is due in %s", probe, p.due.Sub(p.now))
	}
}

func TestAPauseIsNoFailureAndForgivesNone(t *testing.T) {
	p := working(t)
	pause := func(want policy.Liveness) {
		paused := testProbe
		paused.Paused = true
		p.configure(paused, p.now)
		if p.stays(want, time.Minute); p.sent != nil {
			t.Error("a paused session sends")
		}
		p.configure(testProbe, p.now)
	}
	pause(policy.ProbePending)
	p.becomes(policy.ProbeUp, 0, 3*ms)
	p.cut = true
	p.becomes(policy.ProbeDown, 0, 400*ms)
	p.cut = false
	pause(policy.ProbeDown)
	p.becomes(policy.ProbeRecovering, 0, 3*ms)
}

func TestAFaultOnTheRouteBackIsNotTheListsFault(t *testing.T) {
	p := working(t)
	p.routeBackCut = true
	p.stays(policy.ProbeUp, time.Minute)
	if p.stats.Received != 1 || p.stats.RoundTrip != p.roundTrip {
		t.Errorf("the figures are %+v", p.stats)
	}
	p.routeBackCut = false
	p.stays(policy.ProbeUp, copiesFor+p.Interval) // the last reply to be lost is missed only at the next probe
	for len(p.inFlight) > 0 {                     // or that reply would count as missing
		p.step()
	}
	if probe := p.send(p.now); probe.diagnostic != 0 {
		t.Errorf("copies are still asked for: %+v", probe)
	}
}

func TestAReplyThatRepeatsOurDiagnosticIsCounted(t *testing.T) {
	p := working(t)
	p.receive(control{state: up, diagnostic: reversePathDown, myDiscriminator: exitSID}, p.ReplyFrom, p.now)
	if p.stats.Received != 2 {
		t.Errorf("the figures are %+v", p.stats)
	}
}
