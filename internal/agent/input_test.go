package agent

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func TestMPLSInputFollowsOnlyWhatIsKnown(t *testing.T) {
	unclassified := epe.Session{VRF: sr.DefaultVRF, Neighbor: "10.0.0.5", Address: ip("10.0.0.5"), Unclassified: true}
	external, internal := unclassified, unclassified
	external.Unclassified = false
	internal.Unclassified, internal.Internal = false, true

	w := newWorld(0)
	exits := w.sessions
	expect := func(what string, neighbor epe.Session, input int) {
		t.Helper()
		w.sessions = append(slices.Clip(exits), neighbor)
		w.settle()
		told := len(w.loop.last.Out.Told[controller])
		if got := w.kernel.settings[fib.InputSetting("core")]; got != input || (told > 0) != (input == 1) {
			t.Errorf("%s: input is %d and %d links are advertised; the faults are %q", what, got, told, w.loop.last.Problems().Faults())
		}
	}
	expect("an unknown AS does not switch it on", unclassified, 0)
	expect("iBGP does", internal, 1)
	expect("an unknown AS does not switch it off", unclassified, 1)
	w.loop = nil
	expect("nor after a restart", unclassified, 1)
	expect("eBGP does", external, 0)
	expect("and it stays off", unclassified, 0)
	w.kernel.settings[fib.InputSetting("core")] = 1
	expect("where the operator has switched it on, the SIDs forward", external, 1)
}

func TestABindingSIDThatNoPacketCanReachIsWithdrawn(t *testing.T) {
	const bindingSID, pathState, srv6BindingSID, active, transit = 1201, 1202, 1212, 0x4000, 0x0040
	outsider := epe.Session{VRF: sr.DefaultVRF, Neighbor: "10.0.0.5", Address: ip("10.0.0.5")}
	for _, test := range []struct{ settings, path, route, why string }{
		{"", overMPLS, byMPLS, "MPLS input is off"},
		{withLocator, overSRv6, bySRv6, "no core interface lets packets"},
	} {
		w := newWorld(0).withPaths(t, test.settings, test.path)
		w.config.Controllers[0].Filter.PolicyState = true
		for _, sessions := range [][]epe.Session{nil, {outsider}, nil} {
			w.sessions = sessions
			w.settle()
			w.expectRoute(t, test.route)
			reachable := sessions == nil
			if p := w.report().Policies[0]; p.State != status.PolicyUp || strings.Contains(p.Reason, test.why) == reachable {
				t.Errorf("%s, reachable %v: the policy is %s: %q", test.path, reachable, p.State, p.Reason)
			}
			if len(w.table) != 1 {
				t.Fatalf("%s: %d routes are advertised, want the one path", test.path, len(w.table))
			}
			for _, attribute := range w.table {
				tlvs := maps.Collect(fields(attribute))
				flags, hasSID := number(tlvs[pathState][2:4]), tlvs[bindingSID]+tlvs[srv6BindingSID] != ""
				if flags&active == 0 || (flags&transit != 0) != reachable || hasSID != reachable {
					t.Errorf("%s, reachable %v: the flags are %#x, and it has a binding SID: %v", test.path, reachable, flags, hasSID)
				}
			}
		}
	}
}
