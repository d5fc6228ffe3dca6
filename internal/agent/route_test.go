package agent

import (
	"strings"
	"testing"

	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// blackholed is a kernel in which the operator has a blackhole route to one address.
type blackholed struct {
	fib.Kernel
	target sr.Target
}

func (k blackholed) Match(t sr.Target) (sr.Match, error) {
	if t == k.target {
		return sr.Match{}, nil
	}
	return k.Kernel.Match(t)
}

func TestABlackholeInsideASteeredPrefixIsNotShownAsSteered(t *testing.T) {
	victim, other := sr.Target{VRF: sr.DefaultVRF, Address: ip("203.0.10.1")}, sr.Target{VRF: sr.DefaultVRF, Address: ip("203.0.10.2")}
	w := steeringThree(t, func(k fib.Kernel) fib.Kernel { return blackholed{k, victim} })
	if r, err := w.loop.Route(victim); err != nil || r.Action != status.PlainRouting || len(r.NextHops) > 0 || !strings.Contains(r.Reason, "blackhole") {
		t.Errorf("the address with the blackhole has %+v, %v", r, err)
	}
	if r, err := w.loop.Route(other); err != nil || r.Action != status.Steered {
		t.Errorf("the address beside it has %+v, %v", r, err)
	}
}
