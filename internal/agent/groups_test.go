package agent

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/alloc"
	"epe-agent/internal/config"
	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

// steeringThree returns a world at rest in which three policies, with the
// priorities 30, 10 and 20, each steer one prefix out of e1. Their standby is e2.
func steeringThree(t *testing.T, sabotage func(fib.Kernel) fib.Kernel) *world {
	text := ""
	for color, priority := range []int{30, 10, 20} {
		text += fmt.Sprintf(`
[[policy]]
color = %[1]d
endpoint = "192.0.2.9"
path = [{ priority = %[2]d, segments = [{ type = "C", node = "10.1.0.2" }] }, { preference = 1, segments = [{ type = "C", node = "10.2.0.2" }] }]
[[steer]]
color = %[1]d
endpoint = "192.0.2.9"
prefixes = ["203.0.%[2]d.0/24"]
`, color+1, priority)
	}
	w := newWorld(0)
	var err error
	if w.config, err = config.Parse("test", []byte(text)); err != nil {
		t.Fatal(err)
	}
	w.sabotage = func(_ *world, d alloc.Disk, k fib.Kernel) (alloc.Disk, fib.Kernel) { return d, sabotage(k) }
	w.settle()
	return w
}

// replaceLog is a kernel that notes the groups whose members are replaced.
type replaceLog struct {
	fib.Kernel
	groups []fib.NextHopID
}

func (k *replaceLog) WriteNextHop(op fib.NextHopOp) error {
	if op.Action == fib.Replace {
		k.groups = append(k.groups, op.ID)
	}
	return k.Kernel.WriteNextHop(op)
}

func TestGroupsFailOverByPriorityWithoutTheLoop(t *testing.T) {
	log := &replaceLog{}
	w := steeringThree(t, func(k fib.Kernel) fib.Kernel { log.Kernel = k; return log })
	writes := w.kernel.routeWrites

	link := w.kernel.links["e1"]
	link.Up = false
	w.kernel.links["e1"] = link
	w.kernel.loseCarrier("e1")
	w.loop.fib.LinkDown("e1")
	w.loop.fib.FailOver()

	var want []fib.NextHopID
	for _, prefix := range []string{"203.0.10.0/24", "203.0.20.0/24", "203.0.30.0/24"} {
		d := sr.InDefaultVRF(netip.MustParsePrefix(prefix))
		if hops, drops := w.kernel.forwarding(d); drops || len(hops) != 1 || hops[0].Link != "e2" {
			t.Errorf("%s leads to %v, and drops: %t", prefix, hops, drops)
		}
		want = append(want, w.kernel.steered[d][0].Group)
	}
	if !slices.Equal(log.groups, want) {
		t.Errorf("the groups were written in the order %v, want %v", log.groups, want)
	}
	if w.settle(); w.kernel.routeWrites != writes {
		t.Errorf("%d prefixes were written", w.kernel.routeWrites-writes)
	}
}

func TestPrefixesTooManyForOneGroupAreSpreadOverSeveral(t *testing.T) {
	var prefixes []string
	for n := range 3000 {
		prefixes = append(prefixes, fmt.Sprintf(`"20.%d.%d.0/24"`, n/256, n%256))
	}
	w := newWorld(0)
	var err error
	if w.config, err = config.Parse("test", fmt.Appendf(nil, `
steer = [{ color = 1, endpoint = "192.0.2.9", prefixes = [%s] }]
[[policy]]
color = 1
endpoint = "192.0.2.9"
path = [{ segments = [{ type = "C", node = "10.1.0.2" }] }, { preference = 1, segments = [{ type = "C", node = "10.2.0.2" }] }]
`, strings.Join(prefixes, ", "))); err != nil {
		t.Fatal(err)
	}
	expect := func(link string, groups int) {
		t.Helper()
		w.settle()
		sizes := map[fib.NextHopID]int{}
		for d, routes := range w.kernel.steered {
			if hops, drops := w.kernel.forwarding(d); drops || len(hops) != 1 || hops[0].Link != link {
				t.Fatalf("%s leads to %v, and drops: %t", d, hops, drops)
			}
			sizes[routes[0].Group]++
		}
		if len(w.kernel.steered) != len(prefixes) || len(sizes) != groups || slices.Max(slices.Collect(maps.Values(sizes))) > w.kernel.groupLimit {
			t.Fatalf("the groups have these sizes: %v", sizes)
		}
		if warned := warns(w.report(), "nexthop_compat_mode=0"); warned != (w.kernel.groupLimit < len(prefixes)) {
			t.Fatalf("the warnings are %q", w.report().Warnings)
		}
	}
	expect("e1", 1)

	w.kernel.groupLimit = 100 // as when zebra starts after the agent
	w.changed(fib.Links)
	expect("e1", 30)

	writes := w.kernel.routeWrites
	w.setLink("e1", false)
	expect("e2", 30)
	w.kill()
	expect("e2", 30)
	w.setLink("e1", true)
	expect("e1", 30)
	w.kernel.groupLimit = math.MaxInt
	w.changed(fib.Links)
	if expect("e1", 30); w.kernel.routeWrites != writes {
		t.Errorf("%d prefixes were written", w.kernel.routeWrites-writes)
	}
}

// routeSink is a kernel that only counts the prefixes that are written. The fake is too slow for many.
type routeSink struct {
	fib.Kernel
	written int
}

func (k *routeSink) WriteRoutes(ops []fib.RouteOp) map[int]error {
	k.written += len(ops)
	return nil
}

func TestABacklogOfPrefixesNeedsNoFurtherPass(t *testing.T) {
	sink := &routeSink{}
	w := steeringThree(t, func(k fib.Kernel) fib.Kernel { sink.Kernel = k; return sink })
	const more = 40_000
	larger := *w.config
	larger.Steers, sink.written = maps.Clone(larger.Steers), 0
	intent := larger.Steers[sr.InDefaultVRF(netip.MustParsePrefix("203.0.10.0/24"))]
	for n := range more {
		larger.Steers[sr.InDefaultVRF(netip.PrefixFrom(netip.AddrFrom4([4]byte{20, byte(n >> 8), byte(n), 0}), 24))] = intent
	}
	w.loop.Configure(&larger)
	if next := w.loop.Pass(w.now, w.frrState()); !next.After(w.now) || !w.loop.Last().Out.Steered.Backlog {
		t.Fatalf("the pass wrote %d prefixes, and wants another in %s", sink.written, next.Sub(w.now))
	}
	if again, needsPass := w.loop.WritePrefixes(); again || needsPass || sink.written != more {
		t.Errorf("%d prefixes are written; more: %t; a pass is needed: %t", sink.written, again, needsPass)
	}
}
