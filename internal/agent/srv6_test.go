package agent

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/config"
	"epe-agent/internal/fib"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

const (
	withLocator = `srv6 = { enable = true, locator = "fc00:b::/64" }`
	overSRv6    = `{ preference = 200, segments = ["fc00:1::1", "fc00:9::1"] }`
	overMPLS    = `{ preference = 100, segments = [16003, 7001] }`
	bySRv6      = "fe80::9 dev core encap fc00:1::1 fc00:9::1"
	byMPLS      = "10.0.0.9 dev core push 7001"
)

// withPaths configures a headend with no peers, whose one policy steers 203.0.113.0/24, and brings it to rest.
func (w *world) withPaths(t *testing.T, settings string, paths ...string) *world {
	t.Helper()
	var err error
	w.config, err = config.Parse("test", []byte(settings+`
		dataplane.core-interfaces = ["core"]
		controller = [{ address = "10.0.0.100", accept-policies = true }]
		steer = [{ prefixes = ["203.0.113.0/24"], color = 1, endpoint = "192.0.2.9" }]
		policy = [{ color = 1, endpoint = "192.0.2.9", path = [`+strings.Join(paths, ",")+`] }]`))
	if err != nil {
		t.Fatal(err)
	}
	if w.sessions = nil; w.loop != nil {
		w.loop.Configure(w.config)
	}
	if !w.kernel.noMPLS {
		w.kernel.labels[igpLabel] = sr.LabelEntry{Protocol: 187, Hops: []sr.NextHop{{Link: "core", Gateway: ip("10.0.0.9")}}}
	}
	w.settle()
	w.connect()
	w.settle()
	return w
}

func (w *world) expectRoute(t *testing.T, want string) {
	t.Helper()
	got, d := "", sr.InDefaultVRF(netip.MustParsePrefix("203.0.113.0/24"))
	if len(w.kernel.steered[d]) > 0 {
		hops, _ := w.kernel.forwarding(d)
		got = fmt.Sprint(hops)
	}
	if !strings.Contains(got, want) || want == "" && got != "" {
		t.Fatalf("the prefix goes by %q, want %q; the report is %+v", got, want, w.report().Policies)
	}
}

func (w *world) setIGP6(prefix string, added bool) {
	p := netip.MustParsePrefix(prefix)
	if w.kernel.igp6[p] = true; !added {
		delete(w.kernel.igp6, p)
	}
	w.kernel.checkNoRecursion()
	w.loop.fib.RouteEvent(fib.IPRoute{Destination: sr.InDefaultVRF(p), Metric: 20}, added)
	w.settle()
}

func TestAPolicyFailsOverBetweenDataplanes(t *testing.T) {
	w := newWorld(0).withPaths(t, withLocator, overSRv6, overMPLS)
	w.expectRoute(t, bySRv6)
	writes, sid := w.kernel.routeWrites, w.report().Policies[0].SRv6BindingSID

	w.setIGP6("::/0", true)
	w.setIGP6("fc00:1::/32", false)
	w.expectRoute(t, byMPLS)
	p := w.report().Policies[0]
	if !strings.Contains(p.Paths[0].Reason, "has only the default route") || p.BindingSID == 0 || p.SRv6BindingSID.IsValid() || len(w.kernel.sids) > 0 {
		t.Errorf("the policy is %+v, and the kernel has %v", p, w.kernel.sids)
	}

	w.setIGP6("fc00::/16", true)
	w.expectRoute(t, bySRv6)
	if again := w.report().Policies[0].SRv6BindingSID; again != sid || w.kernel.routeWrites != writes {
		t.Errorf("the binding SID was %s and is %s, and %d prefixes were written", sid, again, w.kernel.routeWrites-writes)
	}
	if hops := fmt.Sprint(w.kernel.labels[p.BindingSID].Hops); !strings.Contains(hops, byMPLS) {
		t.Errorf("the label that the policy had goes by %s", hops)
	}
}

func TestAPrefixThatWouldCaptureAFirstSIDMakesItsListInvalid(t *testing.T) {
	w := newWorld(0).withPaths(t, withLocator, overSRv6)
	shorter, longer := netip.MustParsePrefix("fc00::/24"), netip.MustParsePrefix("fc00:1::/48")
	announce := func(prefix netip.Prefix) {
		w.send(coloured(prefix, 1))
		w.loop.WritePrefixes() // the fake kernel fails the test if this makes a loop
		w.settle()
	}
	announce(netip.MustParsePrefix("2001:db8:f::/48")) // so that the next two need no new group
	announce(shorter)
	if w.expectRoute(t, bySRv6); len(w.kernel.steered) != 3 {
		t.Fatalf("these are steered:\n%s", w.kernel.steering())
	}
	announce(longer)
	w.expectRoute(t, "")
	if why := w.report().Policies[0].Paths[0].Reason; !strings.Contains(why, "is in fc00:1::/48, a prefix that this router steers") {
		t.Errorf("the path is %s", why)
	}
	w.send(rib.Update{WithdrawnRoutes: []netip.Prefix{longer}})
	w.woken = false
	if w.loop.WritePrefixes(); !w.woken {
		t.Error("the withdrawal brings no pass")
	}
	w.settle()
	w.expectRoute(t, bySRv6)

	// While the policy waits for the IGP, only the shield keeps its SID from the shorter prefix.
	w.setIGP6("fc00:1::/32", false)
	w.expectRoute(t, bySRv6)
	w.now = w.now.Add(time.Minute)
	w.settle()
	w.expectRoute(t, "")
}

func TestEachDataplaneWorksWithoutTheOther(t *testing.T) {
	w := newWorld(0)
	w.kernel.noMPLS = true
	w.withPaths(t, withLocator, overSRv6, overMPLS).expectRoute(t, bySRv6)
	if faults := w.loop.last.Problems().Faults(); len(faults) > 0 || len(w.kernel.labels) > 0 {
		t.Errorf("without MPLS, the faults are %q", faults)
	}

	w = newWorld(0)
	w.kernel.noSRv6 = true
	w.withPaths(t, withLocator, overSRv6, overMPLS).expectRoute(t, byMPLS)
	if faults := w.loop.last.Problems().Faults(); len(faults) != 1 || !strings.Contains(faults[0], "the kernel has no SRv6") {
		t.Errorf("without SRv6, the faults are %q", faults)
	}
}

func TestWhichSRv6BindingSIDsAreAvailable(t *testing.T) {
	for _, test := range []struct{ settings, specified, want, why string }{
		{withLocator, "fc00:b::100", "fc00:b::100", ""},
		{withLocator, "fc00:c::100", "fc00:b:0:0:8000::", "it is outside the locator fc00:b::/64"},
		{"srv6.enable = true", "fc00:b::100", "invalid IP", "srv6.locator is not set"},
	} {
		w := newWorld(0).withPaths(t, test.settings, `{ segments = ["fc00:1::1", "fc00:9::1"], binding-sid = "`+test.specified+`" }`)
		w.expectRoute(t, bySRv6)
		if r := w.report(); r.Policies[0].SRv6BindingSID.String() != test.want || warns(r, "is not available: "+test.why) != (test.why != "") {
			t.Errorf("asking for %s gives %s, with the warnings %q", test.specified, r.Policies[0].SRv6BindingSID, r.Warnings)
		}
	}
}

func TestABindingSIDInAnOldLocatorIsHeld(t *testing.T) {
	w := newWorld(0).withPaths(t, withLocator, overSRv6)
	old := w.report().Policies[0].SRv6BindingSID
	admit := fib.Rule{Kind: fib.Admit, To: netip.MustParsePrefix("fc00:b::/64"), Link: "core"}
	w.withPaths(t, `srv6 = { enable = true, locator = "fc00:c::/64" }`, overSRv6)
	if len(w.kernel.sids) != 2 || !w.kernel.rules[admit] {
		t.Fatalf("the kernel has %v and %v", w.kernel.sids, w.kernel.rules)
	}
	if _, err := w.loop.Release(sr.SID{IPv6: old}, w.now, w.frrState()); err == nil || !strings.Contains(err.Error(), "still forwards") {
		t.Errorf("to release it gives %v", err)
	}
	w.now = w.now.Add(2 * hold)
	w.settle()
	isOld := func(s status.SID) bool { return s.SRv6SID == old && s.State == status.Reserved }
	if len(w.kernel.sids) != 1 || w.kernel.rules[admit] || !slices.ContainsFunc(w.report().SIDs, isOld) {
		t.Errorf("after the hold, the kernel has %v and %v", w.kernel.sids, w.kernel.rules)
	}
}

func TestReleaseGoesByTheTimeOfTheRequest(t *testing.T) {
	w := newWorld(0).withPaths(t, withLocator, overSRv6)
	old := w.report().Policies[0].SRv6BindingSID
	w.withPaths(t, `srv6 = { enable = true, locator = "fc00:c::/64" }`, overSRv6)
	w.now = w.now.Add(hold - 1500*time.Millisecond) // with no pass in between
	if _, err := w.loop.Release(sr.SID{IPv6: old}, w.now, w.frrState()); err == nil || !strings.HasSuffix(err.Error(), "released in 2s") {
		t.Errorf("just before the hold ends, to release it gives %v", err)
	}
	w.now = w.now.Add(2 * time.Second)
	if _, err := w.loop.Release(sr.SID{IPv6: old}, w.now, w.frrState()); err != nil {
		t.Errorf("after the hold, to release it gives %v", err)
	}
}
