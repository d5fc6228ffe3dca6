package main

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/vishvananda/netlink"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

const fullTable = 1_000_000

// throughBGP sends bgpd a table, and returns the time until await returns.
func (r *tableRig) throughBGP(table []byte, await func()) time.Duration {
	source := r.dialBGP("10.0.0.100", "10.0.0.1", 1)
	r.poll("bgpd has the session", func() bool { return strings.Contains(r.Vtysh("show bgp neighbors 10.0.0.100"), "= Established") })
	start := time.Now()
	_, err := source.Write(table)
	r.Must(err)
	await()
	took := time.Since(start)
	r.expectRoutes("bgp", fullTable)
	return took
}

func (r *tableRig) awaitInstalled() {
	r.poll("FRR has installed the last route", func() bool {
		return r.Do(func() error { _, err := netlink.RouteGet(nthPrefix(fullTable - 1).Addr().AsSlice()); return err }) == nil
	})
}

// newSteeringRig returns a rig whose bgpd sends its coloured routes to ::1.
func newSteeringRig(lab *netns.Lab) *tableRig {
	r := newTableRig(lab)
	lines, err := frr.MissingForColouredRoutes(context.Background(), r.VtyDir())
	r.Must(err)
	r.Vtysh(append([]string{"configure terminal"}, lines...)...)
	time.Sleep(6 * time.Second) // bgpd applies a new route map after five
	return r
}

// steerMinimally is the least that a program could do: it takes bgpd's routes,
// and writes each to one group, as fast as zebra allows. It remembers nothing, and
// does not follow the kernel. It returns a function that waits for the last write.
func (r *tableRig) steerMinimally() (await func()) {
	const member, group = 0xD1000000, 0xD1000001
	r.IP(fmt.Sprintf("nexthop add id %d via 10.1.0.2 dev exit", member), fmt.Sprintf("nexthop add id %d group %d", group, member))
	var kernel *fib.Linux
	r.Must(r.Do(func() (err error) {
		kernel, err = fib.Open()
		return err
	}))
	session := greet(r.Lab, dialFrom(r.Node, "::1", "[::1]"), 1, "192.0.2.200", wire.RF_IPv4_UC)
	batches, written := make(chan []fib.RouteOp, fullTable/100), new(atomic.Int64)
	go func() {
		defer close(batches)
		decoder := message.Decoder{Internal: true, Families: map[wire.RouteFamily]bool{wire.RF_IPv4_UC: true}}
		var buffer [message.MaxSize]byte
		var ops []fib.RouteOp
		for read := 0; read < fullTable; {
			kind, body, err := message.Read(session.in, &buffer)
			if r.Must(err); kind != wire.BGP_MSG_UPDATE {
				continue
			}
			update, err := decoder.Decode(body)
			r.Must(err)
			for _, routes := range update.Routes {
				for _, prefix := range routes.Prefixes {
					ops, read = append(ops, fib.RouteOp{Action: fib.Create, Destination: sr.InDefaultVRF(prefix), Group: group}), read+1
				}
			}
			if len(ops) >= 1000 || read == fullTable {
				batches <- ops
				ops = nil
			}
		}
	}()
	go func() {
		defer kernel.Close()
		for ops := range batches {
			written.Add(int64(len(ops) - len(kernel.WriteRoutes(ops))))
		}
	}()
	return func() { r.poll("every prefix is written", func() bool { return written.Load() == fullTable }) }
}

func fromFRR(lab *netns.Lab) {
	var alone, least, steered, resident, bgpds samples
	table := colouredTable(lab, fullTable)
	for run := range 3 {
		r := newTableRig(lab)
		alone.took(r.throughBGP(table, r.awaitInstalled))
		r.close()

		r = newSteeringRig(lab)
		agent := r.launch("headend.frr-routes = true\n")
		agent.Await("it has its session", func(r *status.Report) bool { return r.FRRSession.State == "Established" })
		steered.took(r.throughBGP(table, func() { r.awaitSteered(agent, fullTable) }))
		r.expectRoutes("redirect", fullTable)
		resident.add(restedMegabytes(agent.Process))
		bgpds.add(megabytes(r.Daemon("bgpd"), "VmRSS"))
		r.close()

		r = newSteeringRig(lab)
		least.took(r.throughBGP(table, r.steerMinimally()))
		r.expectRoutes("redirect", fullTable)
		r.close()
		r.Logf("FRR alone: %.0f ms; steered: %.0f ms; by a minimal program: %.0f ms", alone[run], steered[run], least[run])
	}
	row("Steer 1,000,000 coloured routes that are learned through bgpd", steered, "FRR alone installs them", alone, "ms", 1.2)
	row("The same by a minimal program", least, "FRR alone installs them", alone, "ms", 1.2)
	row("The agent, beside that program", steered, "that program", least, "ms", 1.2)
	row("Resident memory with them", resident, "bgpd", bgpds, "MB", 1.0/3)
}
