package epe_test

import (
	"fmt"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestDrain(t *testing.T) {
	const sets = `set = [{ name = "two", members = [{ asn = 2 }] }, { name = "link", members = [{ asn = 2, link = "e1" }, { asn = 3, link = "e4" }] }]` + "\n"
	for name, test := range map[string]struct {
		rules  string
		change func(*router)
		want   map[string]string // by subject
	}{
		"it keeps its own routes, leaves its sets and is nobody's backup": {
			rules: `peer = [{ match = { address = "10.1.0.2" }, drain = true }, { match = { address = "10.2.0.3" }, backup = { asn = 2 } }]`,
			want: map[string]string{
				"10.1.0.2": "drained: 1 [e1] or [e2] or [lo]", "10.1.0.2%e1": "drained: 1 [e1] or [e2] or [lo]",
				"10.2.0.2": "1 [e2] or [lo]", "10.2.0.3": "1 [e2] or [e2] or [lo]", "two": "1 [e2] or [lo]", "link": "1 [e4] or [lo]",
			},
		},
		"a set with only drained members goes on to them": {
			rules: `peer = [{ match = { asn = 2 }, drain = true }]`,
			want:  map[string]string{"two": "drained: 1 [e1] 1 [e2] or [lo]"},
		},
		"and so does one whose other members are down": {
			change: func(r *router) { r.sessions[0].GracefulShutdown, r.sessions[1].Established = true, false },
			want:   map[string]string{"10.1.0.2": "drained: 1 [e1] or [lo]", "two": "drained: 1 [e1] or [lo]"},
		},
		"drain = false overrides FRR, and later rules": {
			rules:  `peer = [{ match = { address = "10.1.0.2" }, drain = false }, { drain = true }]`,
			change: func(r *router) { r.sessions[0].GracefulShutdown = true },
			want:   map[string]string{"10.1.0.2": "1 [e1] or [lo]", "10.2.0.2": "drained: 1 [e2] or [e1] or [lo]"},
		},
		"an adjacency stays while one of its sessions does": {
			rules:  `peer = [{ match = { address = "192.0.2.6" }, drain = true }, { match = { address = "10.3.0.2" }, adjacency = true }]`,
			change: func(r *router) { r.add("10.3.0.2", 3) },
			want:   map[string]string{"10.3.0.2%e3": "1 [e3] or [e4] or [e2] or [lo]", "10.4.0.2%e4": "drained: 1 [e4] or [e3] or [e2] or [lo]"},
		},
	} {
		r, got := newRouter(), map[string]string{}
		if test.change != nil {
			test.change(r)
		}
		for _, sid := range r.plan(t, sets+test.rules).SIDs {
			if subject := sid.Owner.Subject(); test.want[subject] != "" && sid.Drained {
				got[subject] = "drained: " + describe(sid.Route)
			} else if test.want[subject] != "" {
				got[subject] = describe(sid.Route)
			}
		}
		if diff := cmp.Diff(test.want, got); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
}

func TestADrainRuleLeavesAPinAloneWhereverItStands(t *testing.T) {
	const pin, drain = `{ match = { address = "10.1.0.2" }, label = 100 }`, `{ match = { interface = "e1" }, drain = true }`
	for _, rules := range []string{pin + "," + drain, drain + "," + pin} {
		plan := newRouter().plan(t, "peer = ["+rules+"]")
		if sid := plan.Peers[0].Node; sid.Pin != 100 || !sid.Drained || len(plan.Problems) > 0 {
			t.Errorf("with %s the SID is %+v, and the problems are %v", rules, sid, plan.Problems)
		}
	}
}

func TestADrainThatDoesNothingIsAWarning(t *testing.T) {
	plan := newRouter().plan(t, `peer = [{ drain = false }, { match = { asn = 2 }, drain = true }, { match = { asn = 9 }, drain = true }]`)
	want := "[drain has no effect in the [[peer]] rule {asn = 2}: earlier rules set it for every session that it matches " +
		"the [[peer]] rule {asn = 9} matches no session]"
	if got := fmt.Sprint(plan.Problems.Warnings()); got != want {
		t.Errorf("the warnings are %s", got)
	}
}
