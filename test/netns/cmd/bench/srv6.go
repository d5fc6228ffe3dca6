package main

import (
	"fmt"
	"strings"

	"epe-agent/internal/config"
	"epe-agent/test/netns"
)

const (
	srv6Prefixes = 1000 // of each family
	srv6Runs     = 41
	srv6Source   = "2001:db8:1::1"
)

// srv6Routes returns the prefixes that both routers encapsulate.
func srv6Routes() (prefixes []string) {
	for n := range srv6Prefixes {
		prefixes = append(prefixes, fmt.Sprintf("11.%d.%d.0/24", n>>8, n&255), fmt.Sprintf("2001:db8:f:%x::/64", n))
	}
	return prefixes
}

// srv6Rig is a router that takes packets in on ix, and has a route to the first SID by core.
func srv6Rig(lab *netns.Lab) *rig {
	r := newRig(lab, 0)
	r.Forward()
	r.IP("address add "+srv6Source+"/64 dev core", "neighbor add 2001:db8:1::2 lladdr 02:00:00:00:00:99 dev core", "route add fc00:2::/48 via 2001:db8:1::2")
	return r
}

func srv6Config(r *rig, more, lastSID string) *config.Config {
	c, err := config.Parse("bench", fmt.Appendf([]byte(exchangeConfig), `
srv6 = { enable = true, source = %q%s }
policy = [{ color = 1, endpoint = "::", path = [{ segments = ["fc00:2::1", %q] }] }]
steer = [{ color = 1, endpoint = "::", prefixes = ["%s"] }]`, srv6Source, more, lastSID, strings.Join(srv6Routes(), `", "`)))
	r.Must(err)
	return c
}

// steerIntoSRv6 has the agent program a router, and returns the number of prefixes that a change of path then writes.
func steerIntoSRv6(r *rig, more string) (written int) {
	r.live(func(a *running) {
		a.Configure(srv6Config(r, more, "fc00:3::1"))
		a.settle(r.router)
		r.expect("prefixes written", a.kernel.prefixes, 2*srv6Prefixes)
		a.Configure(srv6Config(r, more, "fc00:3::2"))
		a.settle(r.router)
		written = a.kernel.prefixes - 2*srv6Prefixes
	})
	if route := r.Run("ip", "route", "get", "fibmatch", "11.0.7.1"); !strings.Contains(route, "fc00:3::2") {
		r.Fatalf("the path has not changed: %s", route)
	}
	return written
}

// handWritten gives a router the routes that an operator would type, each with the end of this command.
func handWritten(r *rig, nextHop string, first ...string) {
	commands := append([]string{"sr tunsrc set " + srv6Source}, first...)
	for _, prefix := range srv6Routes() {
		commands = append(commands, "route add "+prefix+" "+nextHop)
	}
	r.IP(commands...)
}

// srv6 has a router for each case, as a locator's rules are part of every IPv6 lookup on its router.
func srv6(lab *netns.Lab) {
	const plain, grouped, ours, withLocator = 0, 1, 2, 3
	const encap = "encap seg6 mode encap segs fc00:2::1,fc00:3::2 dev core"
	routers := []*rig{srv6Rig(lab), srv6Rig(lab), srv6Rig(lab), srv6Rig(lab)}
	handWritten(routers[plain], encap)
	const hop = " via 2001:db8:1::2 " + encap
	handWritten(routers[grouped], "nhid 3", "nexthop add id 1"+hop, "nexthop add id 2"+hop, "nexthop add id 3 group 1/2")
	written := steerIntoSRv6(routers[ours], "") + steerIntoSRv6(routers[withLocator], `, locator = "fc00:1::/48"`)
	fmt.Printf("\nAn SRv6 policy with %d prefixes changes its path\n  %d prefixes were written; target 0: %s\n", 2*srv6Prefixes, written, verdict(written == 0))

	for _, family := range []struct {
		name     string
		settings []string
	}{
		{"IPv4", []string{"src_min 100.64.0.2", "src_max 100.64.0.2", "dst 11.0.7.1"}},
		{"IPv6", []string{"pkt_size 100", "src6 2001:db8:9::2", "dst6 2001:db8:f:7::1"}},
	} {
		var rates [4]samples
		var generators [4]*pktgen
		for i, r := range routers {
			generators[i] = newPktgen(r, "ix", "core", family.settings...)
		}
		for run := range srv6Runs {
			for turn := range routers {
				i := (run + turn) % len(routers) // each goes first in turn
				generators[i].start()
				rates[i].add(generators[i].rate())
				generators[i].stop()
			}
		}
		row("Forwarding rate of "+family.name+" into SRv6", rates[ours], "encap seg6 routes", rates[plain], "kpps", -0.95)
		row("The same with a locator", rates[withLocator], "encap seg6 routes", rates[plain], "kpps", -0.95)
		row("The same without, beside routes that point at a group", rates[ours], "those routes", rates[grouped], "kpps", -0.95)
	}
}
