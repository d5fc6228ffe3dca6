package policy_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// A prober runs selections one after another, with probes known by their discriminators.
type prober struct {
	policy.Headend
	*testing.T
}

func newProber(t *testing.T, rule policy.ProbeRule) *prober {
	p := &prober{headend, t}
	p.Probing = policy.Probing{
		Rules: []policy.ProbeRule{{Colors: []sr.Color{99}}, rule}, Verdicts: map[policy.ProbeKey]policy.ProbeVerdict{},
		Source4: ip("192.0.2.1"), Source6: ip("2001:db8::1"), IsOurs: func(label sr.Label) bool { return label >= 80000 },
	}
	return p
}

func (p *prober) set(exit uint32, state policy.Liveness) {
	p.Verdicts[policy.ProbeKey{Labels: sr.NewStack(16003), Discriminator: exit, ReplyFrom: ip("192.0.2.9")}] = policy.ProbeVerdict{State: state}
}

func (p *prober) choose(paths ...*policy.CandidatePath) *policy.Policy {
	var entries []policy.Entry
	for _, path := range paths {
		entries = append(entries, policy.Entry{CandidatePath: path})
	}
	slices.SortFunc(entries, policy.CompareEntries)
	p.Previous = policy.Select(entries, p.Headend)
	return &p.Previous[0]
}

// expect checks the last labels that the policy's traffic gets, or "down" or "drop".
func (p *prober) expect(want string, paths ...*policy.CandidatePath) {
	p.Helper()
	got := "down"
	if chosen := p.choose(paths...); chosen.Dropping {
		got = "drop"
	} else if chosen.Valid() {
		var exits []string
		for _, hop := range sr.HopsOf(chosen.Active.Shares) {
			exits = append(exits, fmt.Sprint(hop.Push.At(hop.Push.Len()-1)))
		}
		got = strings.Join(exits, " ")
	}
	if got != want {
		p.Errorf("the policy is %s, want %s", got, want)
	}
}

func TestWhatAListsProbeIs(t *testing.T) {
	exit, router := policy.ProbeRule{Exit: true}, policy.ProbeRule{}
	for _, c := range []struct {
		rule     policy.ProbeRule
		endpoint string
		segments []any
		want     string
	}{
		{exit, "192.0.2.9", []any{16003, 7001}, "16003 7001 192.0.2.1>192.0.2.9"},
		{exit, "192.0.2.9", []any{0, 16001, 16003, 3, 16004, 7001, 2}, "16003/16004 7001 192.0.2.1>192.0.2.9"},
		{exit, "2001:db8::9", []any{16003, 7001}, "16003 7001 2001:db8::1>2001:db8::9"},
		{exit, "::", []any{16003, 7001}, "16003 7001 192.0.2.1>0.0.0.0"},
		{exit, "192.0.2.9", []any{16004, 7001}, "16004 7001 192.0.2.1>192.0.2.9 paused"},
		{exit, "192.0.2.9", []any{16001, 80000}, ""},
		{exit, "192.0.2.9", []any{16003}, "needs a label that leads to the endpoint"},
		{router, "192.0.2.9", []any{16003, 0}, "16003 3221225993 192.0.2.1>192.0.2.9"},
		{router, "192.0.2.9", []any{80000}, ""},
		{router, "192.0.2.9", []any{16001}, ""},
		{router, "2001:db8::9", []any{16003}, "needs a discriminator"},
		{policy.ProbeRule{Discriminator: 5}, "2001:db8::9", []any{16003}, "16003 5 2001:db8::1>2001:db8::9"},
		{policy.ProbeRule{ReplyFrom: ip("0.0.1.0")}, "2001:db8::9", []any{16003}, "16003 256 192.0.2.1>0.0.1.0"},
		{policy.ProbeRule{Colors: []sr.Color{2}}, "192.0.2.9", []any{16003}, ""},
		{policy.ProbeRule{Endpoint: ip("192.0.2.8")}, "192.0.2.9", []any{16003}, ""},
	} {
		candidate := with(path(1, 100, list(1, c.segments...)), func(p *policy.CandidatePath) { p.Endpoint = netip.MustParseAddr(c.endpoint) })
		chosen := newProber(t, c.rule).choose(candidate)
		verdict := chosen.Paths[0].Verdicts[0]
		got, m := verdict.Unprobed, verdict.Monitor
		if m != nil {
			got = fmt.Sprintf("%s %d %s>%s%s", m.Labels, m.Discriminator, m.Source, m.ReplyFrom, map[bool]string{true: " paused"}[m.Paused])
		}
		if got != c.want && (m != nil || c.want == "" || !strings.Contains(got, c.want)) || chosen.Valid() != (m == nil) {
			t.Errorf("%+v to %s, %v: got %q and valid %v, want %q", c.rule, c.endpoint, c.segments, got, chosen.Valid(), c.want)
		}
	}
}

func TestWeightsThenTheNextPathThenPlainRoutingTakeOver(t *testing.T) {
	p := newProber(t, policy.ProbeRule{Exit: true})
	paths := []*policy.CandidatePath{path(1, 200, list(1, 16003, 701), list(1, 16003, 702)), path(1, 100, list(1, 16003, 703))}
	p.expect("down", paths...)
	for _, step := range []struct {
		exit  uint32
		state policy.Liveness
		want  string
	}{
		{703, policy.ProbeUp, "703"}, {701, policy.ProbeUp, "701"}, {702, policy.ProbeUp, "701 702"}, {702, policy.ProbeRestarting, "701 702"},
		{701, policy.ProbeDown, "702"}, {702, policy.ProbeDown, "703"}, {703, policy.ProbeDown, "down"},
		{701, policy.ProbeRecovering, "down"}, {701, policy.ProbeUp, "701"},
	} {
		p.set(step.exit, step.state)
		p.expect(step.want, paths...)
	}
	p.Verdicts = nil // no probe can be sent
	p.expect("701 702", paths...)
}

func TestAwaitingAFirstReplyTakesNoForwardingAway(t *testing.T) {
	p := newProber(t, policy.ProbeRule{Exit: true})
	dropping := func(exit int) *policy.CandidatePath {
		return with(path(1, 200, list(1, 16003, exit)), func(p *policy.CandidatePath) { p.DropUponInvalid = true })
	}
	p.expect("down", dropping(701)) // plain routing goes on
	rules := p.Rules
	p.Rules = nil
	p.expect("701", dropping(701))
	p.Rules = rules
	p.expect("701", dropping(701)) // the probe is new, and the list is not

	p.set(701, policy.ProbeUp)
	replaced := dropping(702)
	p.expect("701", replaced)
	p.expect("701", replaced)
	p.set(702, policy.ProbeUp)
	p.expect("702", replaced)

	replaced = dropping(703)
	p.expect("702", replaced)
	p.set(702, policy.ProbeDown) // the old path is kept only while it works
	p.expect("drop", replaced)
	p.expect("drop", dropping(704))
	p.set(704, policy.ProbeRecovering)
	p.expect("704", dropping(704))
}

func TestAProbePausesWhileTheIGPRepairsItsFirstLabel(t *testing.T) {
	p := newProber(t, policy.ProbeRule{Exit: true})
	only := path(1, 100, list(1, 16003, 701))
	p.set(701, policy.ProbeUp)
	p.expect("701", only)
	p.Route, p.Repairing = func(sr.SID) []sr.Share { return nil }, headend.Route
	p.set(701, policy.ProbePending)
	if chosen := p.choose(only); !chosen.Repairing || !chosen.Active.Verdicts[0].Monitor.Paused {
		t.Errorf("the policy is %+v", chosen)
	}
	p.Route = headend.Route
	p.expect("701", only)
}
