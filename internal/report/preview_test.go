package report

import (
	"testing"

	"epe-agent/internal/config"
	"epe-agent/internal/plan"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

func TestAPreviewSaysWhyALabelIsNotPersistent(t *testing.T) {
	for _, test := range []struct {
		durable        bool
		volatile, want string
	}{
		{true, "", ""},
		{true, "it is on tmpfs", "it is on tmpfs"},
		{false, "", "labels.durable is false"},
	} {
		in := &plan.Inputs{Config: &config.Config{Durable: test.durable}}
		sid := &plan.SID{Claim: &sr.Claim{}, SID: sr.Label(100000).SID(), Policy: &policy.Policy{}, Routed: true}
		got := Predict(in, &plan.Plan{SIDs: []*plan.SID{sid}}, test.volatile).Planned().SIDs[0]
		if got.NotPersistent != test.want || got.Persistent != (test.want == "") {
			t.Errorf("with %+v, persistent is %t, and the reason is %q", test, got.Persistent, got.NotPersistent)
		}
	}
}
