package main

import (
	"fmt"
	"math"
	"time"

	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

// A footprint is what the agent holds while it rests.
type footprint struct {
	goroutines, descriptors, heap float64
	// hops lists each label's next hops once. Which of two gets a set's odd slot depends on history.
	hops string
}

func (f footprint) String() string {
	return fmt.Sprintf("%.0f goroutines, %.0f descriptors, live heap %.2f MB", f.goroutines, f.descriptors, f.heap)
}

func footprintOf(agent *netns.Agent) footprint {
	agent.Label(netns.PeerE)
	agent.Label(netns.LinkF1)
	agent.Await("the controller has it all", func(r *status.Report) bool { return r.Controllers[0].Sent == 5 })
	time.Sleep(time.Second)
	f := footprint{goroutines: math.Inf(1), hops: agent.Shell(`ip -M route | awk '/^[0-9]/ {label = $1} {print label, $0}' | sort -u`)}
	for range 20 { // enough garbage for a collection; and a scrape has goroutines that come and go
		metrics := agent.Run("curl", "-s", "127.0.0.1:9986/metrics")
		f.goroutines = min(f.goroutines, figure(metrics, "go_goroutines"))
		f.descriptors, f.heap = figure(metrics, "process_open_fds"), figure(metrics, "go_gc_heap_live_bytes")/1e6
	}
	return f
}

// soak flaps a link of the multihop peer. Each flap moves its PeerAdj, its
// PeerNode and its set; every so often a session and the controller flap too.
func soak(lab *netns.Lab) {
	const flaps, rounds = 10_000, 10
	net := netns.NewReference(lab.T)
	net.F.Sysctl("ipv6/conf/c1/keep_addr_on_down", 1)
	net.StartController()
	agent := net.C.Agent(netns.EgressConfig).Launch()
	before := footprintOf(agent)
	fmt.Printf("\nSoak\n  %5d flaps: %s\n", 0, before)
	var after footprint
	for round := 1; round <= rounds; round++ {
		f := newFlapper(net.C, net.F, "c1")
		for range flaps / rounds {
			f.set(false, 3)
			f.set(true, 3)
		}
		f.routes.Close()
		net.E.Vtysh("clear bgp *")
		net.X.Run("gobgp", "neighbor", "10.0.3.3", "reset")
		agent.Await("the controller is back", func(r *status.Report) bool { return r.Controllers[0].Establishments > round })
		if after = footprintOf(agent); after.hops != before.hops {
			lab.Fatalf("the labels' next hops were\n%s\nand are\n%s", before.hops, after.hops)
		}
		fmt.Printf("  %5d flaps: %s\n", round*flaps/rounds, after)
	}
	fmt.Printf("  target, to end with no more goroutines or descriptors: %s\n", verdict(after.goroutines <= before.goroutines && after.descriptors <= before.descriptors))
}
