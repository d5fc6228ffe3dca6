package main

import (
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
	"epe-agent/test/netns"
)

// forward switches the counters on and off under traffic.
func forward(lab *netns.Lab) {
	r := newRig(lab, 10_000)
	r.IP("neighbor add 10.1.0.2 lladdr 02:00:00:00:00:99 dev own")
	generator := newPktgen(r, "core", "own", "dst 203.0.113.1", fmt.Sprintf("mpls %05x040", 80000))
	var with, without, hookOnly samples
	r.live(func(a *running) {
		a.settle(r.router)
		view, err := a.FIB().Read()
		r.Must(err)
		core, empty := view.Links["core"].Index, emptyProgram(r.Node)
		hook := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: core, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}}
		count := func(links ...string) {
			_ = netlink.QdiscDel(hook) // it may be gone already
			r.Must(a.counters.Attach(view.Links, links, true))
		}
		cases := []func(){
			func() {
				count("core", sr.Loopback)
				with.add(generator.rate())
			},
			func() {
				count(sr.Loopback)
				without.add(generator.rate())
			},
			func() {
				count(sr.Loopback)
				r.Must(netlink.QdiscAdd(hook))
				r.Must(netlink.FilterAdd(&netlink.BpfFilter{Fd: empty.FD(), DirectAction: true, FilterAttrs: netlink.FilterAttrs{
					LinkIndex: core, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_MPLS_UC,
				}}))
				hookOnly.add(generator.rate())
			},
		}
		counted := func() int {
			counts, err := a.counters.Read()
			r.Must(err)
			return int(counts[80000].Packets)
		}
		before := generator.forwarded()
		generator.start()
		time.Sleep(time.Second)
		generator.stop()
		if forwarded := generator.forwarded() - before; counted() < forwarded-10 || counted() > forwarded { // the router has a few packets of its own
			r.Fatalf("%d packets were counted, and %d forwarded", counted(), forwarded)
		}
		generator.start()
		defer generator.stop()
		for run := range 201 {
			for turn := range cases {
				cases[(run+turn)%len(cases)]() // each goes first in turn
			}
		}
	})
	row("Forwarding rate with counters, among 10,000 SIDs", with, "without", without, "kpps", -0.95)
	row("The same with a tc program that does nothing", hookOnly, "without", without, "kpps", -0.95)
	row("With counters, beside that program", with, "that program", hookOnly, "kpps", -0.95)
}
