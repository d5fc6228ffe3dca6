package agent

import (
	"fmt"
	"slices"
	"strings"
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

// walkLog is a kernel that counts the deletions of groups that still have routes,
// for each of which Linux walks its whole table. It also notes the largest write.
type walkLog struct {
	*fakeKernel
	walks, largest int
}

func (k *walkLog) WriteNextHop(op fib.NextHopOp) error {
	if op.Action == fib.Delete && k.routesOf(op.ID) > 0 {
		k.walks++
	}
	return k.fakeKernel.WriteNextHop(op)
}

func (k *walkLog) WriteRoutes(ops []fib.RouteOp) map[int]error {
	k.largest = max(k.largest, len(ops))
	return k.fakeKernel.WriteRoutes(ops)
}

const unevenPrefixes = 1140

// unevenConfig gives colour 1 1,100 prefixes, and 20 other colours two each. All lead to one exit.
func unevenConfig(t *testing.T, exit string) *config.Config {
	text, next := "headend.repair-time = \"0s\"\ncontroller = [{ address = \"10.0.0.100\", accept-policies = true, export = [] }]\n", 0
	for color := 1; color <= 21; color++ {
		var prefixes []string
		for ; next < 1098+2*color; next++ {
			prefixes = append(prefixes, fmt.Sprintf(`"20.%d.%d.0/24"`, next/256, next%256))
		}
		text += fmt.Sprintf(`
[[policy]]
color = %[1]d
endpoint = %[3]q
path = [{ segments = [{ type = "C", node = %[3]q }] }]
[[steer]]
color = %[1]d
endpoint = %[3]q
prefixes = [%[2]s]
`, color, strings.Join(prefixes, ", "), exit)
	}
	c, err := config.Parse("test", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func steeringUnevenly(t *testing.T) (*world, *walkLog) {
	w := newWorld(0)
	log := &walkLog{fakeKernel: w.kernel}
	w.config = unevenConfig(t, "10.1.0.2")
	w.sabotage = func(_ *world, d alloc.Disk, _ fib.Kernel) (alloc.Disk, fib.Kernel) { return d, log }
	if w.settle(); len(w.kernel.steered) != unevenPrefixes {
		t.Fatalf("%d prefixes are steered", len(w.kernel.steered))
	}
	return w, log
}

func TestKeptRoutesOfSmallGroupsMoveOnWhenTheirLinkFails(t *testing.T) {
	w, _ := steeringUnevenly(t)
	w.kill()
	w.config = unevenConfig(t, "10.2.0.2")
	if w.settle(); strings.Count(w.kernel.steering(), "dev e1") != unevenPrefixes {
		t.Fatal("the wait for the controller has not kept the routes")
	}
	w.setLink("e1", false)
	if w.settle(); strings.Count(w.kernel.steering(), "dev e2") != unevenPrefixes {
		t.Errorf("%d prefixes have moved", strings.Count(w.kernel.steering(), "dev e2"))
	}
}

func TestOnlyALargeGroupIsDeletedWithItsRoutes(t *testing.T) {
	for name, end := range map[string]func(*world, fib.Kernel) error{
		"the policies go down": func(w *world, _ fib.Kernel) error {
			w.sessions[0].Established = false
			w.settle()
			return nil
		},
		"their link has failed when the agent starts without them": func(w *world, _ fib.Kernel) error {
			w.kill()
			w.setLink("e1", false)
			w.config = configs[0]
			w.settle()
			return nil
		},
		"cleanup": func(_ *world, k fib.Kernel) error { return fib.New(k, func() {}).RemoveSteering() },
	} {
		w, log := steeringUnevenly(t)
		if err := end(w, log); err != nil || log.walks != 1 || len(w.kernel.steered)+len(w.kernel.nextHops) > 0 {
			t.Errorf("%s: %d walks, with %d routes and %d next hops left, and %v", name, log.walks, len(w.kernel.steered), len(w.kernel.nextHops), err)
		}
	}
}

// zebra is waited for before each write, so one write must fit its buffer.
func TestCleanupDeletesTheFirstReleasesRoutesInBatches(t *testing.T) {
	w, log := steeringUnevenly(t)
	w.kernel.downgrade()
	if err := fib.New(log, func() {}).RemoveSteering(); err != nil || log.largest > 1024 || len(w.kernel.steered) > 0 {
		t.Errorf("the largest write had %d routes, %d are left, and the error is %v", log.largest, len(w.kernel.steered), err)
	}
}
