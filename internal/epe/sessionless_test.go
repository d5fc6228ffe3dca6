package epe_test

import (
	"fmt"
	"strings"
	"testing"

	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

// withExits adds the file's exits to the router, each in this state if it can be solicited.
func (r *router) withExits(t *testing.T, file, state string, shuttingDown ...string) (*epe.Plan, string) {
	t.Helper()
	c, err := config.Parse("test", []byte(file+"\ncontroller.address = \"192.0.2.100\""))
	if err != nil {
		t.Fatal(err)
	}
	sessions, solicitations, problems := epe.AddExits(r.sessions, c.Rules.Exits, shuttingDown, r.Links)
	for at := range solicitations {
		sessions[at].Hear(state)
	}
	return (&router{sessions, r.Network}).plan(t, file), fmt.Sprint(problems.Warnings())
}

func TestRulesSetsAndBackupsApplyToAnExit(t *testing.T) {
	const file = `exit = [{ address = "10.3.0.9", asn = 2 }]
		peer = [{ match = { interface = "e3", asn = 2 }, label = 100 }]
		set = [{ name = "two", members = [{ asn = 2 }] }]`
	plan, _ := newRouter().withExits(t, file, epe.Answers)
	exit := plan.Peers[4]
	got := fmt.Sprint(exit.Node.Pin, exit.Local, exit.RouterID, "; ", describe(exit.Node.Route), "; ", describe(plan.Peers[0].Node.Route), "; ", describe(exit.Sets[0].Set.Route))
	if want := "100 10.3.0.1 10.3.0.9; 1 [e3] or [e1 e2] or [lo]; 1 [e1] or [e2 e3] or [lo]; 1 [e1] 1 [e2] 1 [e3] or [lo]"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	claim := exit.Node.Claim
	if plan, _ = newRouter().withExits(t, file, epe.Silent); !plan.Configured(claim) || describe(plan.Lost(claim)) != "or [e1 e2] or [lo]" {
		t.Errorf("silent, its label has %s", describe(plan.Lost(claim)))
	}
	if plan, _ = newRouter().withExits(t, file, epe.Answers, sr.DefaultVRF); !plan.Peers[4].Node.Drained {
		t.Error("graceful-shutdown of its instance does not drain it")
	}
}

func TestWhyAnExitIsDown(t *testing.T) {
	for keys, want := range map[string]string{
		`address = "10.1.0.9"`:                                "it does not answer ARP on e1",
		`address = "10.4.0.9"`:                                "link e4 is down",
		`address = "10.9.0.9"`:                                "no single interface in the VRF default has a subnet with its address",
		`address = "10.1.0.9", interface = "e9"`:              "link e9 does not exist",
		`address = "10.1.0.9", interface = "e2"`:              "link e2 has no subnet with its address",
		`address = "10.1.0.9", interface = "e1", vrf = "red"`: "link e1 is in the VRF default, and the exit in red",
	} {
		r := newRouter()
		e4 := r.Links["e4"]
		e4.Up = false
		r.Links["e4"] = e4
		plan, warnings := r.withExits(t, "exit = [{ asn = 7, "+keys+" }]", epe.Silent)
		if plan.Peers[4].Node != nil || plan.Peers[4].Why != want {
			t.Errorf("%s: the reason is %q, want %q", keys, plan.Peers[4].Why, want)
		}
		if isMistake := !strings.Contains(want, "ARP") && !strings.Contains(want, "down"); strings.Contains(warnings, want) != isMistake {
			t.Errorf("%s: the warnings are %s", keys, warnings)
		}
	}
}

func TestAnExitAndASessionAtOneAddressHaveOneOwner(t *testing.T) {
	const file = `exit = [{ address = "10.1.0.2", asn = 2 }]`
	r := newRouter()
	owner := r.sessions[0].Owner()
	for _, established := range []bool{true, false} {
		r.sessions[0].Established = established
		plan, warnings := r.withExits(t, file, epe.Answers)
		if peer := plan.Peers[0]; len(plan.Peers) != 4 || peer.Exit == established || peer.Node.Owner != owner || warnings != "[]" {
			t.Errorf("with the session up: %t, the peer is %+v, and the warnings are %s", established, peer.Session, warnings)
		}
	}
	r.sessions[0].ASN = 3
	if plan, warnings := r.withExits(t, file, epe.Answers); plan.Peers[0].Exit || !strings.Contains(warnings, "the [[exit]] 10.1.0.2 is ignored") {
		t.Errorf("with a neighbor in another AS, the warnings are %s", warnings)
	}
}

func TestAnExitIsAnOutsiderEvenWhileItIsSilent(t *testing.T) {
	plan, _ := newRouter().withExits(t, `exit = [{ address = "169.254.0.2", interface = "core", asn = 7 }]`, epe.Silent)
	if fmt.Sprint(plan.Input) != "[lo]" || !strings.Contains(fmt.Sprint(plan.Problems.Faults()), "has the [[exit]] 169.254.0.2 on it") {
		t.Errorf("input is on for %v, and the faults are %q", plan.Input, plan.Problems.Faults())
	}
}
