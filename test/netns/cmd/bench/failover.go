package main

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

// lastBadPacket fails A's link to P1 under two streams, and returns for each the
// time from the failure until the last packet that did not arrive at C as it should.
func lastBadPacket(net *netns.Provider, probes [2]netns.Probe, arrivals [2]string) (times [2]time.Duration) {
	const packets, pace = 1000, 5 * time.Millisecond
	var senders [2]func() error
	var flights [2]*netns.Flight
	for i, probe := range probes {
		probe.Flows = packets // so that each packet has its number
		senders[i], flights[i] = net.Sender(probe)
	}
	f := newFlapper(net.A, net.P1, "a")
	defer f.routes.Close()
	net.Must(f.far.LinkSetDown(f.link))
	failed, sent := time.Now(), make([]time.Time, packets)
	for n := range packets {
		sent[n] = time.Now()
		for _, send := range senders {
			net.Must(send())
		}
		time.Sleep(pace)
	}
	for i, flight := range flights {
		flight.Arrived()
		for n := range packets {
			if flight.Flows[n] != arrivals[i] {
				times[i] = sent[n].Sub(failed)
			}
		}
		if flight.Flows[packets-1] != arrivals[i] {
			net.Fatalf("the traffic has not recovered: %v", flight.Arrived())
		}
	}
	net.Must(f.far.LinkSetUp(f.link))
	net.AwaitConvergence()
	return times
}

// lastToMove returns an address of a steered prefix in the group that is written last.
func lastToMove(headend *netns.Node) string {
	groups := strings.Fields(headend.Shell("ip nexthop list protocol 209 groups | cut -d' ' -f2 | sort -n"))
	prefix := headend.Shell("ip route show proto redirect | grep 'nhid " + groups[len(groups)-1] + "' | sed -n '1s/ .*//p'")
	return netip.MustParsePrefix(strings.TrimSpace(prefix)).Addr().Next().String()
}

func failover(lab *netns.Lab) {
	net := netns.NewProvider(lab.T)
	net.Watch(net.C)
	arrivals := [2]string{"C/p2 777", "C/p2"} // no router has the last label, so a steered packet ends at C
	sizes := []int{100, 50_000}
	var steered, plain [2]samples
	var agent *netns.Agent
	for i, size := range sizes {
		prefixes := make([]string, size)
		for n := range prefixes {
			prefixes[n] = `"` + nthPrefix(n).String() + `"`
		}
		config := fmt.Sprintf("policy = [{ color = 1, endpoint = \"192.0.2.3\", path = [{ segments = [%d, 777] }] }]\n"+
			"steer = [{ color = 1, endpoint = \"192.0.2.3\", prefixes = [%s] }]\n", netns.NodeSID, strings.Join(prefixes, ", "))
		if agent == nil {
			agent = net.A.Agent(config).Launch()
		} else {
			agent.Reload(config)
		}
		for range 9 {
			agent.Until("the prefixes are steered through P1", func() error {
				r, err := agent.Client().Report(context.Background(), status.PolicyStates)
				if err == nil && (len(r.Policies) == 0 || r.Policies[0].Prefixes != size || !strings.Contains(fmt.Sprint(r.Policies[0].Paths[0].Lists), "dev p1")) {
					err = fmt.Errorf("the policies are %+v", r.Policies)
				}
				return err
			})
			time.Sleep(3 * time.Second) // for IS-IS and zebra to come to rest
			times := lastBadPacket(net, [2]netns.Probe{net.Plain(lastToMove(net.A)), net.Plain("192.0.2.3")}, arrivals)
			steered[i].took(times[0])
			plain[i].took(times[1])
		}
	}
	if net.A.VtyshIn("zebra", "show version"); strings.Contains(agent.Process.Log(), "policy is down") {
		net.Fatalf("the policy went down:\n%s", agent.Process.Log())
	}
	medians := func(s samples) samples { return samples{s.median()} }
	row("Core link failure to the last bad steered packet, with 50,000 prefixes", steered[1], "the median with 100", medians(steered[0]), "ms", 2)
	row("The same for plain IGP traffic", plain[1], "the median with 100", medians(plain[0]), "ms", 2)
	fmt.Printf("  with 100, steered: %s; plain: %s\n", steered[0].in("ms"), plain[0].in("ms"))
}
