package main

import (
	"net/netip"
	"runtime"
	"strings"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
	"epe-agent/test/netns"
)

func install(lab *netns.Lab) {
	const size = 10_000
	var installed, batch, cold, restart samples
	for range 9 {
		r := newRig(lab, size)
		r.live(func(a *running) {
			a.settle(r.router)
			installed.took(a.kernel.last.Sub(a.born))
			cold.took(time.Since(a.born))
			r.expect("routes written", a.kernel.labels, size)
		})
		r.live(func(a *running) {
			a.settle(r.router)
			restart.took(time.Since(a.born))
			r.expect("routes written by a restart", a.kernel.labels, 0)
			r.expect("NLRIs", a.routes, size)
		})

		other := newRig(lab, 0)
		file := other.Write("routes", "route add "+strings.ReplaceAll(strings.TrimSpace(r.Run("ip", "-M", "route")), "\n", "\nroute add "))
		other.Sysctl("mpls/platform_labels", 300_000)
		start := time.Now()
		other.Run("ip", "-M", "-batch", file)
		batch.took(time.Since(start))
	}
	row("Install 10,000 SIDs from cold, store included", installed, "ip -M -batch", batch, "ms", 1)
	row("Restart with 10,000 SIDs in place, to the end of the first pass (no route was written)", restart, "the cold start", cold, "ms", 1)
}

var endpoint = netip.MustParseAddr("192.0.2.9")

func pathVia(color int, preference uint32, last sr.Label) rib.Update {
	return rib.Update{Paths: []*policy.CandidatePath{{
		Key: policy.Key{Color: sr.Color(color), Endpoint: endpoint}, Origin: policy.FromBGP, Originator: policy.Originator{Address: endpoint},
		Controller: "10.0.0.100", Discriminator: preference, Preference: preference,
		Lists: []policy.SegmentList{{Weight: 1, Segments: []policy.Segment{{Type: 'A', HasLabel: true, Label: 16003}, {Type: 'A', HasLabel: true, Label: last}}}},
	}}}
}

const prefixesEach = 10

// loadPolicies gives the agent policies and their prefixes as a controller's
// session would, and returns the time until they are all in the kernel.
func loadPolicies(r *rig, a *running, policies int) time.Duration {
	r.Shell("sysctl -q net.mpls.platform_labels=20000; ip -M route add 16003 as 17003 via inet 10.0.0.100 dev core")
	start := time.Now()
	for n := range policies {
		u := pathVia(n+1, 100, 1000)
		u.Routes = []rib.Routes{{Intent: policy.NewIntent(endpoint, policy.ColorCommunity{Color: sr.Color(n + 1)})}}
		for k := prefixesEach * n; k < prefixesEach*(n+1); k++ {
			u.Routes[0].Prefixes = append(u.Routes[0].Prefixes, netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(20 + k>>16), byte(k >> 8), byte(k), 0}), 24))
		}
		a.RIB().Update("10.0.0.100", u)
	}
	a.settle(r.router)
	r.expect("binding SIDs written", a.kernel.labels, policies)
	r.expect("prefixes written", a.kernel.prefixes, prefixesEach*policies)
	return a.kernel.last.Sub(start)
}

func policyChange(lab *netns.Lab) {
	var change, cold samples
	for range 3 {
		r := newRig(lab, 0)
		r.live(func(a *running) {
			cold.took(loadPolicies(r, a, 10_000))
			for n := 1; n <= 5; n++ {
				a.kernel.labels, a.kernel.prefixes = 0, 0
				start := time.Now()
				a.RIB().Update("10.0.0.100", pathVia(1000*n, 200, 2000))
				a.Pass(a.born, r.router) // with the clock stopped, so that no audit is due
				change.took(time.Since(start))
				r.expect("routes written for one policy", a.kernel.labels+a.kernel.prefixes, 1)
			}
		})
	}
	row("One policy changes its path, among 10,000 policies and 100,000 prefixes (no prefix was written)", change, "loading them all", cold, "ms", 0.05)
}

func scale(lab *netns.Lab) {
	var times, heaps [2]samples
	for range 3 {
		for i, size := range []int{10_000, 100_000} {
			before := liveHeap()
			r := newRig(lab, size)
			r.live(func(a *running) {
				a.settle(r.router)
				times[i].took(time.Since(a.born))
				heaps[i].add(liveHeap() - before)
				r.expect("NLRIs", a.routes, size)
			})
		}
	}
	row("Cold start with 100,000 SIDs", times[1], "with 10,000", times[0], "ms", 10)
	row("Live heap with 100,000 SIDs", heaps[1], "with 10,000", heaps[0], "MB", 10)
}

// scalePolicies has only one large run, and that last. The kernel takes 8 KB for
// each group, and removing 100,000 of them takes longer than making them.
func scalePolicies(lab *netns.Lab) {
	var times, heaps samples
	for _, size := range []int{10_000, 10_000, 10_000, 100_000} {
		before := liveHeap()
		r := newRig(lab, 0)
		r.live(func(a *running) {
			times.took(loadPolicies(r, a, size))
			heaps.add(liveHeap() - before)
			if runtime.KeepAlive(a); size == 10_000 {
				r.Must(a.FIB().RemoveSteering())
			}
		})
	}
	row("Cold start with 100,000 policies, of ten prefixes each", times[3:], "with 10,000: "+times[:3].in("ms"), samples{times[:3].median()}, "ms", 10)
	row("Live heap with them", heaps[3:], "with 10,000", samples{heaps[:3].median()}, "MB", 10)
}
