package agent

import (
	"slices"
	"testing"

	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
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
