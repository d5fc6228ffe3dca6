package main

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"epe-agent/internal/agent"
	"epe-agent/internal/alloc"
	"epe-agent/internal/bgp"
	"epe-agent/internal/config"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sbfd"
	"epe-agent/internal/sr"
	"epe-agent/test/netns"
)

const (
	probedPolicies                = 500 // each with two lists
	firstSID, secondSID  sr.Label = 16003, 16004
	reflectorRole                 = "reflector" // the argument that makes this program one
	detectionLimitMillis          = 100*(3+1) + 50
)

var reflectorAddress, headendAddress = netip.MustParseAddr("10.9.1.3"), netip.MustParseAddr("10.9.1.1")

// probeBack probes the headend's own reflector, and prints each change of state.
func probeBack() error {
	changes := make(chan struct{}, 64)
	initiator := sbfd.NewInitiator(func() { changes <- struct{}{} })
	probe := policy.Probe{
		ProbeKey:    policy.ProbeKey{Labels: sr.NewStack(sr.IPv4ExplicitNull), Discriminator: policy.DiscriminatorOf(exchange(0).ID), ReplyFrom: headendAddress},
		ProbeTimers: policy.ProbeTimers{Interval: 100 * time.Millisecond, Multiplier: 3},
		Source:      reflectorAddress,
	}
	go func() {
		for range changes {
			fmt.Println(initiator.Verdicts()[probe.ProbeKey].State)
		}
	}()
	return initiator.Probe([]policy.Probe{probe})
}

// nthEndpoint differs for each policy, so that no two share a probe.
func nthEndpoint(n int) netip.Addr { return netip.AddrFrom4([4]byte{198, 19, byte(n >> 8), byte(n)}) }

// runReflector answers until it is killed. Each SIGUSR1 stops or resumes its
// answers under firstSID. It has a process to itself, so that its CPU time is its own.
func runReflector() error {
	link, err := net.InterfaceByName("first")
	if err != nil {
		return err
	}
	if err := probeBack(); err != nil {
		return err
	}
	answers := policy.Reflection{Links: map[string]int{link.Name: link.Index}, Discriminators: map[uint32]bool{}, Source4: reflectorAddress, MaxRate: 50_000}
	for n := range probedPolicies {
		answers.Discriminators[policy.DiscriminatorOf(nthEndpoint(n))] = true
	}
	reflector, toggles := new(sbfd.Reflector), make(chan os.Signal, 1)
	signal.Notify(toggles, syscall.SIGUSR1)
	for alive := true; ; alive = !alive {
		answers.Labels = map[sr.Label]bool{firstSID: alive, secondSID: true}
		if err := reflector.Reflect(&answers); err != nil {
			return err
		}
		<-toggles
	}
}

// A probedHeadend is the agent's loop, initiator and reflector in this process, one link from a reflector.
type probedHeadend struct {
	*netns.Node
	loop      *agent.Loop
	initiator *sbfd.Initiator
	commands  chan func()
}

func (*probedHeadend) Publish(map[neighbor.Config]*bgp.Table, bool) {}

func (h *probedHeadend) config() *config.Config {
	text := fmt.Sprintf(`counters.enable = false
		controller = [{ address = "10.9.1.100", accept-policies = true, max-routes = %d }]
		dataplane.core-interfaces = ["first"]
		sbfd = { reflect = true, source = "10.9.1.1", probe = [{ reply-from = %q, hold-down = 0 }] }
		steer = [{ prefixes = [%q], color = 1, endpoint = %q }]`, 2*fullTable, reflectorAddress, netns.Far4, nthEndpoint(probedPolicies-1))
	for n := range probedPolicies {
		text += fmt.Sprintf("\n[[policy]]\ncolor = 1\nendpoint = %q\npath = [{ preference = 200, segments = [%d] }, { segments = [%d] }]", nthEndpoint(n), firstSID, secondSID)
	}
	c, err := config.Parse("bench", []byte(text))
	h.Must(err)
	return c
}

// run is the daemon's loop. It ends when commands is closed.
func (h *probedHeadend) run() error {
	kernel, err := fib.Open()
	h.Must(err)
	defer kernel.Close()
	disk := alloc.Dir(filepath.Join(h.Dir, "state"))
	unlock, err := disk.Lock()
	h.Must(err)
	defer unlock()
	via := func(link, gateway string) sr.LabelEntry {
		return sr.LabelEntry{Protocol: 187, Hops: []sr.NextHop{{Link: link, Gateway: netip.MustParseAddr(gateway)}}}
	}
	labels := map[sr.Label]sr.LabelEntry{firstSID: via("first", "10.9.1.3"), secondSID: via("second", "10.9.2.3")}
	woken := make(chan struct{}, 1)
	wake := func() {
		select {
		case woken <- struct{}{}:
		default:
		}
	}
	h.initiator = sbfd.NewInitiator(wake)
	defer h.initiator.Close()
	reflector := new(sbfd.Reflector)
	defer reflector.Close()
	h.loop, err = agent.NewLoop(h.config(), agent.Dependencies{
		Disk: disk, Kernel: &labelsInMemory{kernel, labels, map[string]int{}}, Speaker: h, Initiator: h.initiator, Reflector: reflector, Wake: wake,
	})
	h.Must(err)
	for router := (frr.State{Router: exchange(0)}); ; {
		next := h.loop.Pass(time.Now(), router)
		if h.loop.Last().Out.Steered.Backlog {
			wake()
		}
		select {
		case <-time.After(time.Until(next)):
		case <-woken:
		case command, open := <-h.commands:
			if !open {
				return nil
			}
			command()
		}
	}
}

// do runs work between two passes.
func (h *probedHeadend) do(work func()) {
	done := make(chan struct{})
	h.commands <- func() { work(); close(done) }
	<-done
}

func (h *probedHeadend) awaitAllUp() {
	h.Until("every probe is up", func() error {
		up := 0
		for verdict := range maps.Values(h.initiator.Verdicts()) {
			if verdict.State == policy.ProbeUp {
				up++
			}
		}
		if up != 2*probedPolicies {
			return fmt.Errorf("%d are", up)
		}
		return nil
	})
}

func (h *probedHeadend) failures() (n uint64) {
	for _, stats := range h.initiator.Stats() {
		n += stats.Failures
	}
	return n
}

// loadFullTable has a controller send a million routes, with a reload after each
// tenth, and returns when they are all in the kernel.
func (h *probedHeadend) loadFullTable() {
	const perUpdate = 1000
	for n := range fullTable / perUpdate {
		routes := rib.Routes{Intent: policy.NewIntent(nthEndpoint(n%100), policy.ColorCommunity{Color: 1})}
		for k := n * perUpdate; k < (n+1)*perUpdate; k++ {
			routes.Prefixes = append(routes.Prefixes, netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(20 + k>>16), byte(k >> 8), byte(k), 0}), 24))
		}
		if h.loop.RIB().Update("10.9.1.100", rib.Update{Routes: []rib.Routes{routes}}); n%100 == 0 {
			reloaded := h.config()
			h.do(func() { h.loop.Configure(reloaded) })
		}
	}
	h.Until("the table is in the kernel", func() error {
		steered := 0
		h.do(func() {
			for _, group := range h.loop.Last().Out.Steered.Groups {
				steered += group.Routes
			}
		})
		if steered <= fullTable {
			return fmt.Errorf("%d prefixes are", steered)
		}
		return nil
	})
}

// probes measures the cost of a thousand probes, and how soon they move traffic.
func probes(lab *netns.Lab) {
	h, far, host := &probedHeadend{Node: lab.Node("A"), commands: make(chan func())}, lab.Node("R"), lab.Node("H")
	h.Forward()
	access := lab.Link(host.Port("a"), h.Port("h", "198.18.255.1/16"))
	lab.Link(h.Port("first", "10.9.1.1/24"), far.Port("first", "10.9.1.3/24"))
	lab.Link(h.Port("second", "10.9.2.1/24"), far.Port("second", "10.9.2.3/24"))
	for from, to := range map[*netns.Node]*netns.Node{h.Node: far, far: h.Node} {
		var link *net.Interface
		lab.Must(to.Do(func() (err error) { link, err = net.InterfaceByName("first"); return err }))
		lab.Must(from.Do(func() error { return switchLabelsTo("first", link.HardwareAddr) }))
	}
	reflector, self := far.Start("bench", reflectorRole), &netns.Process{Cmd: new(exec.Cmd)}
	self.Process, _ = os.FindProcess(os.Getpid()) // on Linux it cannot fail
	ended := make(chan error)
	go func() { ended <- h.Do(h.run) }()
	defer func() { close(h.commands); lab.Must(<-ended) }()
	h.do(func() {})
	h.awaitAllUp()
	lab.Until("the headend's reflector answers", func() error {
		if log := reflector.Log(); !strings.HasSuffix(log, "up\n") {
			return fmt.Errorf("its probe has been %q", log)
		}
		return nil
	})

	var headendCPU, reflectorCPU, failover samples
	for range 5 {
		headendCPU.add(busy(2*time.Second, self))
		reflectorCPU.add(busy(2*time.Second, reflector))
	}
	row("The headend's CPU time, probing 1,000 lists at 100 ms", headendCPU, "one core", samples{100}, "%", 0.2)
	row("The reflector's CPU time for them", reflectorCPU, "one core", samples{100}, "%", 0.2)

	lab.Watch(far)
	send, flight := lab.Sender(netns.Probe{From: access, To: netns.Far4, Flows: 1})
	untilAt := func(exit string) {
		for before := flight.Arrived()[exit]; flight.Arrived()[exit] == before; time.Sleep(time.Millisecond) {
			lab.Must(send())
		}
	}
	const runs = 15
	for range runs {
		untilAt("R/first")
		start := time.Now()
		reflector.Signal(syscall.SIGUSR1)
		untilAt("R/second")
		failover.took(time.Since(start))
		time.Sleep(time.Second) // for the other lists to fail too
		reflector.Signal(syscall.SIGUSR1)
		h.awaitAllUp()
	}
	row("Silent failure of 500 lists until traffic is on the second path, at worst (all runs: "+failover.in("ms")+")",
		samples{slices.Max(failover)}, "the limit", samples{detectionLimitMillis}, "ms", 1)

	start := time.Now()
	h.loadFullTable()
	alarms := int(h.failures()) - runs*probedPolicies + strings.Count(reflector.Log(), "down")
	fmt.Printf("\nFalse alarms at either end in all of that, and in %.1f s of loading 1,000,000 routes with 10 reloads\n  %d; target 0: %s\n", time.Since(start).Seconds(), alarms, verdict(alarms == 0))
}
