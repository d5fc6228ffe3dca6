package agent

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/config"
	"epe-agent/internal/fib"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/policy"
	"epe-agent/internal/report"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// withPolicy returns a world at rest, with a path for each of the lists.
func withPolicy(t *testing.T, lists ...string) *world {
	w, paths := newWorld(0), ""
	for i, segments := range lists {
		paths += fmt.Sprintf("{ preference = %d, segments = [%s] },", 100-i, segments)
	}
	var err error
	if w.config, err = config.Parse("test", []byte(`policy = [{ color = 1, endpoint = "::", path = [`+paths+`] }]`)); err != nil {
		t.Fatal(err)
	}
	w.kernel.labels[igpLabel] = sr.LabelEntry{Protocol: 187, Hops: []sr.NextHop{{Link: "core", Gateway: ip("10.0.0.9")}}}
	w.settle()
	return w
}

func (w *world) policyHops() string {
	return fmt.Sprint(w.kernel.labels[w.loop.last.Plan.Policies[0].BindingSID.Label].Hops)
}

func TestSegmentsThatNameOurExits(t *testing.T) {
	for segment, want := range map[string]string{
		`type = "C", node = "10.1.0.2"`:                         "[10.1.0.2 dev e1]",
		`type = "C", node = "9.9.9.1"`:                          "[10.1.0.2 dev e1]",
		`type = "C", node = "9.9.9.1", label = 16003`:           "[10.0.0.9 dev core]", // a peer may have one of our routers' IDs
		`type = "E", node = "192.0.2.1", local-id = 2`:          "[10.4.0.2 dev e4]",
		`type = "E", node = "192.0.2.77", local-id = 2`:         "[]",
		`type = "F", local = "10.3.0.1", remote = "10.3.0.2"`:   "[10.3.0.2 dev e3]",
		`type = "F", local = "192.0.2.1", remote = "192.0.2.6"`: "[10.3.0.2 dev e3 10.4.0.2 dev e4]",
	} {
		if got := withPolicy(t, "{"+segment+"}").policyHops(); got != want {
			t.Errorf("%s leads to %s, want %s", segment, got, want)
		}
	}
}

func TestABindingSIDFailsOverWithoutTheLoop(t *testing.T) {
	w := withPolicy(t, `{ type = "C", node = "10.1.0.2" }`, "16003")
	if w.loop.fib.LinkDown("e1"); w.policyHops() != "[10.0.0.9 dev core]" {
		t.Errorf("it leads to %s", w.policyHops())
	}
}

func TestWhichBindingSIDsAreAvailable(t *testing.T) {
	for label, want := range map[sr.Label]string{
		15: "not from 16", 16500: "in the SRGB", 100: "reserved for peer-node", 200: "pinned", 555: "another program", 120: "", 300: "",
	} {
		w := newWorld(2)
		w.sessions, w.kernel.labels[555] = w.sessions[:1], sr.LabelEntry{Protocol: 187, Hops: []sr.NextHop{{Link: "core", Gateway: ip("10.0.0.9")}}}
		w.sessions[0].ASN = 9 // so that the pinned set has no member
		w.settle()
		w.connect()
		w.send(rib.Update{Paths: []*policy.CandidatePath{{
			Key: policy.Key{Color: 1, Endpoint: ip("192.0.2.9")}, Origin: policy.FromBGP, Originator: policy.Originator{Address: ip(controller)}, BindingSID: label,
			Lists: []policy.SegmentList{{Weight: 1, Segments: []policy.Segment{{Type: 'A', HasLabel: true, Label: 555}, {Type: 'A', HasLabel: true, Label: 7001}}}},
		}}})
		w.settle()
		p := w.loop.last.Plan.Policies[0]
		alerted := slices.ContainsFunc(w.loop.last.Problems().Warnings(), func(s string) bool { return strings.Contains(s, "is not available") && strings.Contains(s, want) })
		if (p.BindingSID.Label == label) != (want == "") || alerted != (want != "") || w.kernel.labels[p.BindingSID.Label].Protocol != fib.Protocol {
			t.Errorf("asking for %d gives %s, with the warnings %q", label, p.BindingSID, w.loop.last.Problems().Warnings())
		}
	}
}

func withAFamilyOff(string) neighbor.Status {
	return neighbor.Status{State: neighbor.Established, LinkState: true, Disabled: "a family is off"}
}

func TestADisabledFamilyIsWithdrawnAndReported(t *testing.T) {
	w := newWorld(0)
	w.settle()
	w.connect()
	for _, endpoint := range []string{"192.0.2.9", "2001:db8::9"} {
		w.send(rib.Update{Paths: []*policy.CandidatePath{{
			Key: policy.Key{Color: 1, Endpoint: ip(endpoint)}, Origin: policy.FromBGP, Originator: policy.Originator{Address: ip(controller)},
		}}})
	}
	w.settle()
	w.loop.rib.Disable(controller, rib.Family{Paths: true})
	w.settle()
	if left := w.loop.last.Plan.Policies; len(left) != 1 || !left[0].Endpoint.Is6() {
		t.Errorf("these policies are left: %+v", left)
	}
	r := w.loop.last.Report(report.Live{Session: withAFamilyOff, RIB: w.loop.rib}, status.Controllers)
	if !slices.Contains(r.Faults, "controller 10.0.0.100: a family is off") || r.Controllers[0].Reason != "a family is off" {
		t.Errorf("the report has the faults %q and %+v", r.Faults, r.Controllers)
	}
}
