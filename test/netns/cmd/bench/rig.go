package main

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"runtime"
	"time"

	"epe-agent/internal/agent"
	"epe-agent/internal/alloc"
	"epe-agent/internal/bgp"
	"epe-agent/internal/config"
	"epe-agent/internal/counters"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/sr"
	"epe-agent/test/netns"
)

const exchangeConfig = `
labels.range = [80000, 299999]
dataplane.core-interfaces = ["core"]
controller = [{ address = "10.0.0.100", accept-policies = true, max-paths = 200000, max-routes = 2000000 }]
`

// A rig is the agent's loop in this process, on the real kernel, disk and
// counters. Its sessions are made up: no FRR here can hold ten thousand.
type rig struct {
	*netns.Node
	far    *netns.Node
	router frr.State
}

func nthPeer(n int) netip.Addr {
	n += 2
	return netip.AddrFrom4([4]byte{100, byte(64 + n>>16), byte(n >> 8), byte(n)})
}

// exchange has one peer on a link of its own, and the rest on a LAN, two to an AS.
func exchange(size int) *epe.Router {
	router := &epe.Router{ID: netip.MustParseAddr("192.0.2.3"), ASN: 1}
	for n := range size {
		address := nthPeer(n)
		if n == 0 {
			address = netip.MustParseAddr("10.1.0.2")
		}
		router.Sessions = append(router.Sessions, epe.Session{
			VRF: sr.DefaultVRF, Neighbor: address.String(), Address: address, RouterID: address, Local: nthPeer(-1), ASN: sr.ASN(100 + n/2), Established: true,
		})
	}
	return router
}

var rigs int

func newRig(lab *netns.Lab, size int) *rig {
	rigs++
	r := &rig{Node: lab.Node(fmt.Sprint("C", rigs)), far: lab.Node(fmt.Sprint("P", rigs)), router: frr.State{Router: exchange(size)}}
	r.far.IP("link add spare type dummy") // the kernel defers the events of a veth whose ends have one index
	lab.Link(r.Port("core", "10.0.0.3/24"), r.far.Port("core", "10.0.0.100/24"))
	lab.Link(r.Port("ix", "100.64.0.1/10"), r.far.Port("ix"))
	lab.Link(r.Port("own", "10.1.0.1/30"), r.far.Port("own"))
	return r
}

// A tally is a kernel that notes what is written to it.
type tally struct {
	*fib.Linux
	labels, prefixes int
	last             time.Time
	written          chan time.Time // optional: hears when labels were written
}

func (t *tally) WriteLabels(ops []fib.LabelOp) map[int]error {
	failures := t.Linux.WriteLabels(ops)
	if t.labels, t.last = t.labels+len(ops), time.Now(); t.written != nil {
		t.written <- t.last
	}
	return failures
}

func (t *tally) WriteRoutes(ops []fib.RouteOp) map[int]error {
	defer func() { t.prefixes, t.last = t.prefixes+len(ops), time.Now() }()
	return t.Linux.WriteRoutes(ops)
}

func (t *tally) WriteNextHop(op fib.NextHopOp) error {
	defer func() { t.last = time.Now() }()
	return t.Linux.WriteNextHop(op)
}

// A running is one life of the agent. Its methods must run in the rig's namespace.
type running struct {
	*agent.Loop
	kernel   tally
	counters *counters.Counters
	born     time.Time // just before the store was read
	woken    chan struct{}
	routes   int // in the table for the controller
}

func (a *running) Publish(tables map[neighbor.Config]*bgp.Table, _ bool) {
	for _, table := range tables {
		a.routes = len(table.Routes)
	}
}

// live runs one life of the agent.
func (r *rig) live(work func(*running)) {
	r.Must(r.Do(func() error {
		c, err := config.Parse("bench", []byte(exchangeConfig))
		r.Must(err)
		a := &running{woken: make(chan struct{}, 1)}
		a.kernel.Linux, err = fib.Open()
		r.Must(err)
		defer a.kernel.Close()
		asPackaged(r.Node, func() { a.counters, err = counters.Open(c.PinDir) })
		r.Must(err)
		defer a.counters.Close()
		disk := alloc.Dir(filepath.Join(r.Dir, "state"))
		unlock, err := disk.Lock()
		r.Must(err)
		defer unlock()
		runtime.GC()
		a.born = time.Now()
		a.Loop, err = agent.NewLoop(c, agent.Dependencies{Disk: disk, Kernel: &a.kernel, Speaker: a, Counters: a.counters, Wake: func() {
			select {
			case a.woken <- struct{}{}:
			default:
			}
		}})
		r.Must(err)
		work(a)
		return nil
	}))
}

// settle runs passes until the loop wants no other at once, and has written every prefix.
func (a *running) settle(router frr.State) {
	for again := true; again; {
		now := time.Now()
		again = !a.Pass(now, router).After(now)
		for more := a.Last().Out.Steered.Backlog; more; {
			var needsPass bool
			more, needsPass = a.WritePrefixes()
			again = again || needsPass
		}
	}
}

func (r *rig) expect(what string, got, want int) {
	if got != want {
		r.Fatalf("%s: %d, want %d", what, got, want)
	}
}

func liveHeap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc) / 1e6
}
