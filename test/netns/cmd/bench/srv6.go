package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"

	"epe-agent/internal/config"
	"epe-agent/test/netns"
)

const (
	srv6Prefixes = 1000 // of each family
	srv6Packets  = 2000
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

// generate has pktgen send to an address through the router, and returns a function that measures one run in kpps.
func generate(r *rig, destination string) func() float64 {
	mac := strings.Fields(r.Run("ip", "-br", "link", "show", "dev", "ix"))[2]
	addresses := `"src_min 100.64.0.2" "src_max 100.64.0.2" "dst ` + destination + `"`
	if strings.Contains(destination, ":") {
		addresses = `"pkt_size 100" "src6 2001:db8:9::2" "dst6 ` + destination + `"`
	}
	r.far.Shell(fmt.Sprintf(`cd /proc/net/pktgen; echo rem_device_all >kpktgend_0; echo add_device ix >kpktgend_0
		for setting in "count %d" "dst_mac %s" %s; do echo "$setting" >ix; done`, srv6Packets, mac, addresses))
	return func() float64 {
		var out []byte
		r.Must(r.far.Do(func() error {
			const pktgen = "/proc/thread-self/net/pktgen/"
			errStart := os.WriteFile(pktgen+"pgctrl", []byte("start\n"), 0)
			var errRead error
			out, errRead = os.ReadFile(pktgen + "ix")
			return errors.Join(errStart, errRead)
		}))
		pps, _ := strconv.ParseFloat(string(regexp.MustCompile(`(\d+)pps`).FindSubmatch(out)[1]), 64)
		return pps / 1000
	}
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

// srv6 has a router for each case, as a locator's rules are part of every IPv6 lookup on its router.
func srv6(lab *netns.Lab) {
	routers := []*rig{srv6Rig(lab), srv6Rig(lab), srv6Rig(lab)}
	commands := []string{"sr tunsrc set " + srv6Source}
	for _, prefix := range srv6Routes() {
		commands = append(commands, "route add "+prefix+" encap seg6 mode encap segs fc00:2::1,fc00:3::2 dev core")
	}
	routers[0].IP(commands...)
	written := steerIntoSRv6(routers[1], "") + steerIntoSRv6(routers[2], `, locator = "fc00:1::/48"`)
	fmt.Printf("\nAn SRv6 policy with %d prefixes changes its path\n  %d prefixes were written; target 0: %s\n", 2*srv6Prefixes, written, verdict(written == 0))

	for _, family := range []struct{ name, destination string }{{"IPv4", "11.0.7.1"}, {"IPv6", "2001:db8:f:7::1"}} {
		var rates [3]samples
		var measure [3]func() float64
		for i, r := range routers {
			measure[i] = generate(r, family.destination)
		}
		for run := range srv6Runs {
			for turn := range routers {
				i := (run + turn) % len(routers) // each goes first in turn
				rates[i].add(measure[i]())
			}
		}
		row("Forwarding rate of "+family.name+" into SRv6", rates[1], "encap seg6 routes", rates[0], "kpps", -0.95)
		row("The same with a locator", rates[2], "encap seg6 routes", rates[0], "kpps", -0.95)
	}
	for _, r := range routers { // a veth's queue may overflow in a run that is interrupted
		const sent = 2 * srv6Runs * srv6Packets
		if forwarded := figure(r.Shell(`awk '$1 == "core:" {print "sent", $11}' /proc/net/dev`), "sent"); forwarded < 0.98*sent {
			r.Fatalf("%s forwarded %.0f packets of %d", r.Name, forwarded, sent)
		}
	}
}
