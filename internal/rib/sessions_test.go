package rib

import (
	"strings"
	"testing"
	"time"

	"epe-agent/internal/sr"
)

// A clockedRIB is a RIB whose time passes only when the test says so.
type clockedRIB struct {
	*RIB
	now time.Time
}

func withSender(name string, s Sender) *clockedRIB {
	r := &clockedRIB{now: time.Unix(1e9, 0)}
	r.RIB = New(Wake{Plan: func() {}, Prefixes: func() {}}, func() time.Time { return r.now })
	r.Configure(Settings{Senders: map[string]Sender{name: s}, StaleTime: time.Minute})
	return r
}

func (r *clockedRIB) after(d time.Duration) Snapshot {
	r.now = r.now.Add(d)
	return r.Snapshot(r.now, map[sr.Target]sr.Match{})
}

func TestWhoseEndOfRIBIsAwaited(t *testing.T) {
	for name, test := range map[string]struct {
		restart    Restart
		quietIsEnd bool
	}{
		"no graceful restart":  {Restart{}, true},
		"it has restarted too": {Restart{Capable: true, Restarted: true}, true},
		"it has not restarted": {Restart{Capable: true}, false},
	} {
		r := withSender("x", Sender{Limits: unlimited})
		if r.after(time.Hour).Awaited != "x" {
			t.Errorf("%s: a sender that has not connected is not awaited", name)
		}
		r.Up("x", test.restart)
		r.after(quietTime - time.Second)
		r.Update("x", routes("10.1.0.0/16"))
		if r.after(quietTime-time.Second).Awaited != "x" {
			t.Errorf("%s: an UPDATE does not start the quiet time again", name)
		}
		if done := r.after(time.Second).Awaited == ""; done != test.quietIsEnd {
			t.Errorf("%s: after the quiet time, the wait is over: %t", name, done)
		}
		for _, f := range Families {
			r.EndOfRIB("x", f)
		}
		if r.after(0).Awaited != "" {
			t.Errorf("%s: it is awaited after its End-of-RIB", name)
		}
	}
}

func TestFRRsRoutesRideOutAReset(t *testing.T) {
	r := withSender(FRR, Sender{Limits: unlimited, RideOut: time.Minute})
	expect := func(when string, want int) {
		t.Helper()
		if got := r.Usage(FRR).Routes; got != want {
			t.Fatalf("%s, there are %d routes, want %d", when, got, want)
		}
	}
	r.Up(FRR, Restart{})
	r.Update(FRR, routes("10.1.0.0/16", "10.2.0.0/16"))
	r.Down(FRR, nil, 0)
	r.after(time.Minute - time.Second)
	r.Up(FRR, Restart{})
	r.Update(FRR, routes("10.2.0.0/16"))
	r.after(2 * time.Second)
	expect("while it sends them again", 2)
	r.EndOfRIB(FRR, Family{})
	expect("after its End-of-RIB", 1)
	r.Down(FRR, nil, 0)
	r.after(time.Minute)
	expect("when it has not come back", 0)
}

func TestRefusalsCountUntilTheSessionEnds(t *testing.T) {
	r := withSender("x", Sender{Limits: Limits{Routes: 1}})
	r.Up("x", Restart{})
	r.Update("x", routes("10.1.0.0/16", "10.2.0.0/16"))
	r.Disable("x", Family{Paths: true})
	if problems := r.after(0).Problems; len(problems) != 1 {
		t.Errorf("after another family is disabled, the problems are %v", problems)
	}
	r.Down("x", nil, 0)
	if problems := r.after(0).Problems; len(problems) != 0 {
		t.Errorf("after the session has ended, the problems are %v", problems)
	}
}

func TestAnEmptyRIBAsksForNoPlans(t *testing.T) {
	r := withSender(FRR, Sender{Limits: unlimited})
	r.Update(FRR, routes("10.1.0.0/16"))
	r.after(0)
	withdrawal := Update{WithdrawnRoutes: routes("10.1.0.0/16").Routes[0].Prefixes}
	r.Update(FRR, withdrawal)
	r.Snapshot(r.now, nil) // with nothing to steer, the loop looks up no guarded address

	r.wake.Plan = func() { t.Error("an UPDATE that changes nothing asks for a plan") }
	r.Update(FRR, withdrawal)
}

func TestRoutesBeyondFRRsLimitNameItsKey(t *testing.T) {
	r := withSender(FRR, Sender{Limits: Limits{Routes: 1}})
	r.Update(FRR, routes("10.1.0.0/16", "10.2.0.0/16"))
	if problems := r.after(0).Problems; r.Usage(FRR).Routes != 1 || len(problems) != 1 || !strings.Contains(problems[0].What, "headend.max-frr-routes") {
		t.Errorf("it has %+v, and the problems are %v", r.Usage(FRR), problems)
	}
}
