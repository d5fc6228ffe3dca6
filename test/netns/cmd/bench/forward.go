package main

import (
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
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
		empty := emptyProgram(r.Node)
		// lo keeps the program throughout. The first and the last on a machine have the
		// kernel patch its own code, and under traffic that can crash an emulated one.
		count := func(links ...string) { r.Must(a.counters.Attach(view.Links, append(links, sr.Loopback), false)) }
		cases := []func(){
			func() {
				count("core")
				with.add(generator.rate())
			},
			func() { without.add(generator.rate()) },
			func() {
				defer attachAsTheAgentDoes(r.Node, view.Links["core"].Index, empty)()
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
		for run := range 601 {
			for turn := range cases {
				count()
				_ = netlink.QdiscDel(clsact(view.Links["core"].Index)) // it may be gone already
				cases[(run+turn)%len(cases)]()                         // each goes first in turn
			}
		}
	})
	row("Forwarding rate with counters, among 10,000 SIDs", with, "without", without, "kpps", -0.95)
	row("The same with a program that does nothing", hookOnly, "without", without, "kpps", -0.95)
	row("With counters, beside that program", with, "that program", hookOnly, "kpps", -0.95)
}

func clsact(index int) *netlink.Clsact {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}}
}

// attachAsTheAgentDoes puts a program on a link, with tcx if the kernel has that.
func attachAsTheAgentDoes(n *netns.Node, index int, program *ebpf.Program) (detach func()) {
	if netns.HasTCX() {
		attached, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: ebpf.AttachTCXIngress})
		n.Must(err)
		return func() { n.Must(attached.Close()) }
	}
	n.Must(netlink.QdiscAdd(clsact(index)))
	n.Must(netlink.FilterAdd(&netlink.BpfFilter{Fd: program.FD(), DirectAction: true, FilterAttrs: netlink.FilterAttrs{
		LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_MPLS_UC,
	}}))
	return func() { n.Must(netlink.QdiscDel(clsact(index))) }
}
