package check

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"epe-agent/internal/fib"
	"epe-agent/internal/plan"
	"epe-agent/internal/policy"
	"epe-agent/internal/report"
	"epe-agent/internal/sr"
)

// steeringKernel has next-hop objects and no SIDs.
type steeringKernel struct {
	fib.Kernel
	objects map[fib.NextHopID]fib.NextHopObject
}

func (steeringKernel) Labels() (map[sr.Label]sr.LabelEntry, error)     { return nil, nil }
func (steeringKernel) SRv6SIDs() (map[netip.Addr]sr.LabelEntry, error) { return nil, nil }

func (k steeringKernel) NextHops() (map[fib.NextHopID]fib.NextHopObject, error) {
	return k.objects, nil
}

// Explicit null makes a steered packet's stack deeper than that of the policy's binding SID.
func TestTheStacksOfSteeredPrefixesMustFitTheirLinks(t *testing.T) {
	hop := func(link string) sr.NextHop {
		return sr.NextHop{Link: link, Push: sr.NewStack(16003, 80001, sr.IPv6ExplicitNull)}
	}
	c := checker{
		view:   sr.KernelView{Links: map[string]sr.Link{"planned": {MTU: 1508}, "running": {MTU: 1508}, "foreign": {MTU: 1508}}},
		kernel: steeringKernel{objects: map[fib.NextHopID]fib.NextHopObject{1: {Hop: hop("running")}, 2: {Hop: hop("foreign"), Foreign: true}}},
	}
	c.coreMTU(&report.Pass{Plan: &plan.Plan{Steering: []policy.Steering{{Shares: []sr.Share{{Hops: []sr.NextHop{hop("planned")}}}}}}})
	said := fmt.Sprint(c.problems.Warnings())
	for _, link := range []string{"planned", "running"} {
		if len(c.problems) != 2 || !strings.Contains(said, link+" has MTU 1508, and policies push up to 12 bytes") {
			t.Errorf("of the link %q, check says %s", link, said)
		}
	}
}
