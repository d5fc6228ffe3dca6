package main

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"syscall"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

const (
	tablePolicies = 100
	// An UPDATE of the Internet's table has a few prefixes, and there are about this many origins.
	prefixesPerUpdate = 8
	origins           = 75_000
)

func nthPrefix(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(20 + n>>16), byte(n >> 8), byte(n), 0}), 24)
}

func colouredUpdate(first, count, color int) *wire.BGPMessage {
	var prefixes []*wire.IPAddrPrefix
	for n := first; n < first+count; n++ {
		prefixes = append(prefixes, wire.NewIPAddrPrefix(24, nthPrefix(n).Addr().String()))
	}
	origin := first / prefixesPerUpdate % origins
	path := wire.NewAsPathParam(wire.BGP_ASPATH_ATTR_TYPE_SEQ, []uint16{uint16(100 + origin/300), uint16(1000 + origin%300)})
	return wire.NewBGPUpdateMessage(nil, []wire.PathAttributeInterface{
		wire.NewPathAttributeOrigin(0), wire.NewPathAttributeAsPath([]wire.AsPathParamInterface{path}),
		wire.NewPathAttributeNextHop("10.0.0.100"), wire.NewPathAttributeLocalPref(100),
		wire.NewPathAttributeExtendedCommunities([]wire.ExtendedCommunityInterface{wire.NewColorExtended(uint32(color))}),
	}, prefixes)
}

// colouredTable returns the UPDATEs of so many routes, with the colours in turn.
func colouredTable(lab *netns.Lab, size int) (data []byte) {
	for first := 0; first < size; first += prefixesPerUpdate {
		b, err := colouredUpdate(first, prefixesPerUpdate, 1+first/prefixesPerUpdate%tablePolicies).Serialize()
		lab.Must(err)
		data = append(data, b...)
	}
	return data
}

// A tableRig is a headend with real zebra and bgpd. Its policies lead to an exit
// of its own and push no label, so it needs no MPLS. X sends it the routes.
type tableRig struct {
	*netns.Node
	x *netns.Node
}

func newTableRig(lab *netns.Lab) *tableRig {
	rigs++
	r := &tableRig{lab.Node(fmt.Sprint("A", rigs)), lab.Node(fmt.Sprint("X", rigs))}
	lab.Link(r.Port("core", "10.0.0.1/24"), r.x.Port("core", "10.0.0.100/24", "10.0.0.101/24"))
	lab.Link(r.Port("exit", "10.1.0.1/30"), r.x.Port("exit", "10.1.0.2/30"))
	r.FRR(netns.BGP(1, "192.0.2.1") + netns.Passive("10.1.0.2", 2, "route-map NOTHING out") + netns.Passive("10.0.0.100", 1))
	r.AwaitSessions(0)
	time.Sleep(2 * time.Second) // bgpd refuses connections until its start timers have run
	r.dialBGP("10.1.0.2", "10.1.0.1", 2)
	r.AwaitSessions(1)
	return r
}

func (r *tableRig) dialBGP(from, to string, asn uint16) *speaker {
	s := greet(r.Lab, dialFrom(r.x, from, to), asn, from, wire.RF_IPv4_UC)
	go func() { _, _ = io.Copy(io.Discard, s) }()
	return s
}

func (r *tableRig) launch(more string) *netns.Agent {
	config := "counters.enable = false\n" + more
	for color := 1; color <= tablePolicies; color++ {
		config += fmt.Sprintf("[[policy]]\ncolor = %d\nendpoint = \"10.0.0.100\"\npath = [{ segments = [{ type = \"C\", node = \"10.1.0.2\" }] }]\n", color)
	}
	agent := r.Agent(config).Launch()
	agent.Await("the policies have a path", func(r *status.Report) bool { return len(r.Policies) > 0 && r.Policies[0].Paths[0].Valid })
	return agent
}

// close gives the machine its memory back.
func (r *tableRig) close() {
	for _, daemon := range []string{"epe-agent", "bgpd", "zebra"} {
		if p := r.Daemon(daemon); p != nil {
			p.Stop(syscall.SIGKILL)
		}
	}
	r.IP("link del dev core", "link del dev exit")
}

// poll waits for something that may take minutes.
func (r *tableRig) poll(what string, done func() bool) {
	for start := time.Now(); !done(); time.Sleep(min(5*time.Millisecond+time.Since(start)/100, 200*time.Millisecond)) {
		if time.Since(start) > 5*time.Minute {
			r.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (r *tableRig) awaitSteered(agent *netns.Agent, size int) {
	r.poll("every prefix is steered", func() bool {
		report, err := agent.Client().Report(context.Background(), status.PolicyStates)
		r.Must(err)
		steered := 0
		for _, p := range report.Policies {
			steered += p.Prefixes
		}
		return steered == size
	})
}

// expectRoutes counts the kernel's routes of a protocol, and checks that zebra has lived through it.
func (r *tableRig) expectRoutes(protocol string, size int) {
	r.poll("the kernel has the routes", func() bool {
		return strings.TrimSpace(r.Shell("ip route show proto "+protocol+" | grep -c /24 || true")) == fmt.Sprint(size)
	})
	r.VtyshIn("zebra", "show version")
}

func restedMegabytes(p *netns.Process) float64 {
	time.Sleep(4 * time.Second)
	return megabytes(p, "VmRSS")
}

// A load is what is measured with a table from a controller.
type load struct{ time, resident, peak, change samples }

func (l *load) measure(lab *netns.Lab, size int, table []byte) {
	r := newTableRig(lab)
	defer r.close()
	accept := listenOn(r.x, "10.0.0.101:179")
	agent := r.launch("controller = [{ address = \"10.0.0.101\", accept-policies = true, export = [], max-routes = 2000000 }]\n")
	controller := greet(lab, accept(), 1, "192.0.2.100", wire.RF_IPv4_UC)
	start := time.Now()
	_, err := controller.Write(table)
	r.Must(err)
	r.awaitSteered(agent, size)
	l.time.took(time.Since(start))
	l.resident.add(restedMegabytes(agent.Process))
	l.peak.add(megabytes(agent.Process, "VmHWM"))
	r.expectRoutes("redirect", size)
	l.change.add(r.recolour(controller, size).median())
}

// recolour times single changes, from the UPDATE to the kernel's event, and checks that each is one write.
func (r *tableRig) recolour(controller *speaker, size int) (times samples) {
	var events *nl.NetlinkSocket
	r.Must(r.Do(func() (err error) {
		events, err = nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_NEXTHOP)
		return err
	}))
	defer events.Close()
	for i := range 101 {
		time.Sleep(10 * time.Millisecond)
		n := i * (size / 101)
		start := time.Now()
		controller.say(colouredUpdate(n, 1, 1+(n/prefixesPerUpdate+1)%tablePolicies))
		messages, _, err := events.Receive()
		times.took(time.Since(start))
		r.Must(err)
		if want := nthPrefix(n).Addr().As4(); len(messages) != 1 || !strings.Contains(string(messages[0].Data), string(want[:])) {
			r.Fatalf("the change of %s caused %+v", nthPrefix(n), messages)
		}
	}
	return times
}

func batchTime(lab *netns.Lab, size int) time.Duration {
	r := newTableRig(lab)
	defer r.close()
	var commands strings.Builder
	const firstID = 0xD1000000
	r.IP(fmt.Sprintf("nexthop add id %d via 10.1.0.2 dev exit", firstID))
	for color := 1; color <= tablePolicies; color++ {
		r.IP(fmt.Sprintf("nexthop add id %d group %d type resilient buckets 128", firstID+color, firstID))
	}
	for n := range size {
		fmt.Fprintf(&commands, "route add %s nhid %d metric 10 proto redirect\n", nthPrefix(n), firstID+1+n/prefixesPerUpdate%tablePolicies)
	}
	file, start := r.Write("routes", commands.String()), time.Now()
	r.Run("ip", "-batch", file)
	return time.Since(start)
}

func fromController(lab *netns.Lab) {
	var small, medium, full load
	var batch samples
	tables := map[int][]byte{}
	for _, size := range []int{1000, 100_000, 1_000_000} {
		tables[size] = colouredTable(lab, size)
	}
	for range 3 {
		small.measure(lab, 1000, tables[1000])
		medium.measure(lab, 100_000, tables[100_000])
		full.measure(lab, 1_000_000, tables[1_000_000])
		batch.took(batchTime(lab, 1_000_000))
	}
	row("Install 1,000,000 coloured routes over 100 policies, from a controller", full.time, "ip -batch", batch, "ms", 0.5)
	row("Resident memory with them (its peak: "+full.peak.in("MB")+")", full.resident, "the limit", samples{250}, "MB", 1)
	row("One prefix changes among them (it was one write)", full.change, "among 1,000", small.change, "ms", 1.5)
	row("Time for 1,000,000 prefixes", full.time, "for 100,000", medium.time, "ms", 10)
	row("Resident memory with 1,000,000 prefixes", full.resident, "with 100,000", medium.resident, "MB", 10)
}
