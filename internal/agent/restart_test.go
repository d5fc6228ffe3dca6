package agent

import (
	"fmt"
	"net/netip"
	"testing"

	"epe-agent/internal/config"
	"epe-agent/internal/fib"
	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

// An IGP has an Adjacency SID for each neighbor, so the gateway of a lost label
// is still one that some label leads to.
func TestTheWaitAfterARestartKeepsNoRouteWhoseFirstLabelIsLost(t *testing.T) {
	w := newWorld(0)
	var err error
	if w.config, err = config.Parse("test", []byte(`
controller = [{ address = "10.0.0.100", accept-policies = true, export = [] }]
policy = [{ color = 1, endpoint = "192.0.2.9", path = [{ segments = [16004, 7001] }] }]
steer = [{ color = 1, endpoint = "192.0.2.9", prefixes = ["203.0.113.0/24"] }]`)); err != nil {
		t.Fatal(err)
	}
	for label, push := range map[sr.Label]sr.Stack{15000: "", 16003: sr.NewStack(16003), 16004: sr.NewStack(16004)} {
		w.kernel.labels[label] = sr.LabelEntry{Protocol: 187, Hops: []sr.NextHop{{Link: "core", Gateway: ip("10.0.0.9"), Push: push}}}
	}
	w.settle()
	w.connect()
	w.send(rib.Update{Paths: []*policy.CandidatePath{{
		Key: policy.Key{Color: 1, Endpoint: ip("192.0.2.9")}, Origin: policy.FromBGP, Originator: policy.Originator{Address: ip(controller)}, Preference: 200,
		Lists: []policy.SegmentList{{Weight: 1, Segments: []policy.Segment{{Type: 'A', HasLabel: true, Label: 16003}, {Type: 'A', HasLabel: true, Label: 7001}}}},
	}}})
	w.settle()
	w.kill()
	w.settle()

	expect := func(hop string) {
		t.Helper()
		want := "[10.0.0.9 dev core push " + hop + "]"
		hops, drops := w.kernel.forwarding(sr.InDefaultVRF(netip.MustParsePrefix("203.0.113.0/24")))
		if drops || fmt.Sprint(hops) != want || w.policyHops() != want || !w.loop.last.Plan.Waiting {
			t.Errorf("the prefix leads to %v and the binding SID to %s, want %s; waiting: %t", hops, w.policyHops(), want, w.loop.last.Plan.Waiting)
		}
	}
	expect("16003/7001")

	// The controller has yet to send its path again, and that path's egress dies.
	delete(w.kernel.labels, 16003)
	w.changed(fib.Labels)
	w.settle()
	expect("16004/7001")
}
