package main

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

// forward has the kernel's own generator send, so that the router's work is most of what is timed.
func forward(lab *netns.Lab) {
	const packets = 5000
	r := newRig(lab, 10_000)
	r.IP("neighbor add 10.1.0.2 lladdr 02:00:00:00:00:99 dev own")
	mac := strings.Fields(r.Run("ip", "-br", "link", "show", "dev", "core"))[2]
	r.far.Shell(fmt.Sprintf(`cd /proc/net/pktgen; echo add_device core >kpktgend_0
		for setting in "count %d" "dst 203.0.113.1" "dst_mac %s" "mpls %05x040"; do echo "$setting" >core; done`, packets, mac, 80000))
	rate := func() float64 {
		out := r.far.Shell("cd /proc/net/pktgen; echo start >pgctrl; cat core")
		pps, _ := strconv.ParseFloat(regexp.MustCompile(`(\d+)pps`).FindStringSubmatch(out)[1], 64)
		return pps / 1000
	}
	var with, without, hookOnly samples
	r.live(func(a *running) {
		a.settle(r.router)
		view, err := a.FIB().Read()
		r.Must(err)
		core, empty := view.Links["core"].Index, emptyProgram(r.Node)
		hook := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: core, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}}
		cases := []func(){
			func() {
				r.Must(a.counters.Attach(view.Links, []string{"core", sr.Loopback}, false))
				with.add(rate())
			},
			func() { without.add(rate()) },
			func() {
				r.Must(netlink.QdiscAdd(hook))
				r.Must(netlink.FilterAdd(&netlink.BpfFilter{Fd: empty.FD(), DirectAction: true, FilterAttrs: netlink.FilterAttrs{
					LinkIndex: core, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_MPLS_UC,
				}}))
				hookOnly.add(rate())
			},
		}
		for run := range 301 {
			for turn := range cases {
				r.Must(a.counters.Attach(view.Links, nil, false))
				_ = netlink.QdiscDel(hook)     // it may be gone already
				cases[(run+turn)%len(cases)]() // each goes first in turn
			}
		}
		counts, err := a.counters.Read()
		r.Must(err)
		r.expect("packets counted", int(counts[80000].Packets), packets*len(with))
		forwarded := figure(r.Shell(`awk '$1 == "own:" {print "sent", $11}' /proc/net/dev`), "sent")
		r.expect("runs forwarded", int(forwarded)/packets, len(cases)*len(with))
	})
	row("Forwarding rate with counters, among 10,000 SIDs", with, "without", without, "kpps", -0.95)
	row("The same with a tc program that does nothing", hookOnly, "without", without, "kpps", -0.95)
	row("With counters, beside that program", with, "that program", hookOnly, "kpps", -0.95)
}

// soak flaps a link of the multihop peer. Each flap moves its PeerAdj, its
// PeerNode and its set; every so often a session and the controller flap too.
func soak(lab *netns.Lab) {
	const flaps, rounds = 10_000, 10
	net := netns.NewReference(lab.T)
	net.F.Sysctl("ipv6/conf/c1/keep_addr_on_down", 1)
	net.StartController()
	agent := net.C.Agent(netns.EgressConfig).Launch()
	state := func() (counts string, heap float64) {
		agent.Label(netns.PeerE)
		agent.Label(netns.LinkF1)
		agent.Await("the controller has it all", func(r *status.Report) bool { return r.Controllers[0].Sent == 5 })
		time.Sleep(time.Second)
		var metrics string
		goroutines := math.Inf(1)
		for range 20 { // enough garbage for a collection; and a scrape has goroutines that come and go
			metrics = net.C.Run("curl", "-s", "127.0.0.1:9986/metrics")
			goroutines = min(goroutines, figure(metrics, "go_goroutines"))
		}
		routes := net.C.Shell("ip -M route | sort | cksum")
		return fmt.Sprintf("%.0f goroutines, %.0f descriptors, routes %s", goroutines, figure(metrics, "process_open_fds"),
			strings.Fields(routes)[0]), figure(metrics, "go_gc_heap_live_bytes") / 1e6
	}
	before, heap := state()
	fmt.Printf("\nSoak\n  %5d flaps: %s, live heap %.2f MB\n", 0, before, heap)
	after := ""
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
		after, heap = state()
		fmt.Printf("  %5d flaps: %s, live heap %.2f MB\n", round*flaps/rounds, after, heap)
	}
	fmt.Printf("  target, to end as it began: %s\n", verdict(after == before))
}
