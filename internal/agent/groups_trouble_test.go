package agent

import (
	"fmt"
	"slices"
	"testing"

	"epe-agent/internal/alloc"
	"epe-agent/internal/config"
	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

// The kernel can hold back the report of a lost carrier for a second, and
// refuses a next hop on that link meanwhile.
func TestALinkThatFailsUnreportedCostsNoPrefix(t *testing.T) {
	w := steeringThree(t, func(k fib.Kernel) fib.Kernel { return k })
	w.setLink("e1", false)
	w.settle()
	w.setLink("e1", true)
	w.sessions[0].Established = false
	w.settle()
	before, writes := w.kernel.steering(), w.kernel.routeWrites

	link := w.kernel.links["e1"]
	link.Up = false
	w.kernel.links["e1"] = link
	w.sessions[0].Established = true
	w.settle()
	if after := w.kernel.steering(); after != before {
		t.Errorf("the prefixes went from\n%sto\n%s", before, after)
	}
	if w.settle(); w.kernel.routeWrites != writes || len(w.loop.last.Problems().Faults()) > 0 {
		t.Errorf("%d prefixes were written, and the faults are %q", w.kernel.routeWrites-writes, w.loop.last.Problems().Faults())
	}
}

// eventLog is a kernel that notes how many events each deletion of a next hop says it will cause.
type eventLog struct {
	fib.Kernel
	events []int
}

func (k *eventLog) WriteNextHop(op fib.NextHopOp) error {
	if op.Action == fib.Delete && op.Routes > 0 {
		k.events = append(k.events, op.Routes)
	}
	return k.Kernel.WriteNextHop(op)
}

// The kernel announces each IPv6 route that goes with its group, and no IPv4 route.
func TestDeletingAnIPv6GroupWaitsForZebra(t *testing.T) {
	w, log := newWorld(0), &eventLog{}
	var err error
	if w.config, err = config.Parse("test", fmt.Appendf(nil, `
headend.repair-time = "0s"
policy = [{ color = 1, endpoint = "192.0.2.9", path = [{ segments = [%d, 7001] }] }]
steer = [{ color = 1, endpoint = "192.0.2.9", prefixes = ["203.0.113.0/24", "2001:db8:1::/48", "2001:db8:2::/48"] }]`, igpLabel)); err != nil {
		t.Fatal(err)
	}
	w.sabotage = func(_ *world, d alloc.Disk, k fib.Kernel) (alloc.Disk, fib.Kernel) { log.Kernel = k; return d, log }
	w.kernel.labels[igpLabel] = sr.LabelEntry{Protocol: 187, Hops: []sr.NextHop{{Link: "core", Gateway: ip("10.0.0.9")}}}
	w.settle()
	delete(w.kernel.labels, igpLabel)
	w.changed(fib.Labels)
	if w.settle(); len(w.kernel.steered) > 0 || !slices.Equal(log.events, []int{2}) {
		t.Errorf("the deletions foresaw %v events, and these routes are left: %v", log.events, w.kernel.steered)
	}
}
